"""Running a study's tasks, here or on Dask, and keeping those that have finished."""
