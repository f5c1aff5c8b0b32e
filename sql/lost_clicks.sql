-- Among the clicks that match no impression: those that would if letter case, leading zeros and a
-- final .0 did not count, with the first of them, and those that came within the log's own time.
-- Until the longest delay has passed, a click may belong to an impression from before the log.
CREATE MACRO loose_id(id) AS regexp_replace(ltrim(lower(id), '0'), '\.0+$', '');

WITH span AS (
    SELECT
        min(time) + (
            SELECT coalesce(quantile_cont(delay, 0.99), 0) FROM verdicts WHERE verdict = 'in time'
        ) AS opens,
        max(time) AS closes
    FROM impression_ids
), orphans AS (
    SELECT click_row, click_time, loose_id(click_id) IN (SELECT loose_id(id) FROM impression_ids)
        AS misspelt
    FROM verdicts
    WHERE verdict = 'orphan'
)
SELECT
    count(*) FILTER (misspelt),
    min(click_row) FILTER (misspelt),
    count(*) FILTER (NOT {{timed}} OR click_time BETWEEN opens AND closes)
FROM orphans, span;
