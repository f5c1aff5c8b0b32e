"""One reader a format. Each yields chunks of rows (see ``chunks.py``) and judges no value."""
