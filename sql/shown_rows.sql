-- The arrivals of a log that has a row for each candidate.
CREATE TABLE arrivals AS
SELECT * EXCLUDE (resource, is_shown) FROM candidates WHERE is_shown ORDER BY source_row
