-- Times in microseconds since 1970, and their offsets from UTC.
SELECT rowid AS position, time::BIGINT AS time, ({{offset}})::BIGINT AS "offset"
FROM events
WHERE rowid BETWEEN {{first}} AND {{last}} AND {{wanted}}
ORDER BY position
