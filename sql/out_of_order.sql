-- Finds a row that comes before its predecessor, if there is one. An ordered log needs no sort.
SELECT source_row
FROM (
    SELECT source_row, time < lag(time) OVER () OR source_row < lag(source_row) OVER () AS early
    FROM valid
)
WHERE early
LIMIT 1
