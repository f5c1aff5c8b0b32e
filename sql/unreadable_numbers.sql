-- The values of a numeric feature that are neither finite numbers nor blank.
SELECT count(*), min(source_row), arg_min({{column}}::VARCHAR, source_row)
FROM valid
WHERE {{unreadable}}
