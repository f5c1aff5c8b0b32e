-- For counts whose click column is only 0 or 1: whether a 1 ever stands beside several impressions,
-- and whether the table is grouped by outcome. Then no group has an outcome twice, and most groups
-- that have a 1 have a 0 too.
SELECT
    coalesce(max(size) > 1, false),
    coalesce(max(greatest(yes, no)) = 1 AND avg(no) FILTER (yes > 0) > 0.5, false)
FROM (
    SELECT
        count(*) FILTER ({{flag}} = 1) AS yes,
        count(*) FILTER ({{flag}} = 0) AS no,
        max({{impressions}}) FILTER ({{flag}} = 1) AS size
    FROM {{view}}
    WHERE fault IS NULL
    GROUP BY hash({{group}})
)
