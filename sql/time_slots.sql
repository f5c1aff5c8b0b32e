-- The first row of each quarter of an hour from row `start` on, and whether its rows differ in their
-- offset from UTC. Every period of every calendar starts at such a quarter.
SELECT
    min(rowid) AS first_row,
    min(time) AS time,
    min({{offset}}) AS "offset",
    min({{offset}}) <> max({{offset}}) AS mixed
FROM events
WHERE rowid >= {{start}}
GROUP BY floor(events.time / 900e6)
ORDER BY first_row
