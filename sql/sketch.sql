-- Each row's keys, and a short hash of what it holds. md5 is the same in every DuckDB.
SELECT
    events.rowid AS position,
    {{time}} AS time,
    {{id}} AS id,
    md5(concat_ws('|', name, click {{features}}))[:6] AS content
FROM events JOIN names ON resource = code
