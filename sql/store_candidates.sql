-- Each pattern's candidates in rising order, so that `rowid` numbers the pairs.
CREATE TABLE store.candidates AS
SELECT pattern, code AS resource, {{silent}} AS silent, source_row {{more}}
FROM candidates JOIN resource_names ON resource = name
ORDER BY pattern, code
