"""All statistics: the outcome model, estimators, resampling, intervals and diagnostics."""
