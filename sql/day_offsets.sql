-- The first and the last time at each offset from UTC on each day, in microseconds.
SELECT DISTINCT unnest([min(time), max(time)]) AS moment, ahead
FROM (
    SELECT time, {{offset}} AS ahead FROM (SELECT *, {{time}} AS time FROM {{rows}})
)
GROUP BY ahead, time // 86400e6
