"""One evaluation from end to end. It joins the stages, and computes nothing itself."""
