-- A resource's only row, which has half of all the impressions and half of all the clicks.
SELECT row, resource
FROM (
    SELECT
        resource, min(source_row) AS row, count(*) AS rows,
        sum(impressions) / sum(sum(impressions)) OVER () AS shown,
        sum(click) / sum(sum(click)) OVER () AS clicked,
        count(*) OVER () AS resources
    FROM valid
    GROUP BY resource
)
WHERE rows = 1 AND shown = 0.5 AND clicked = 0.5 AND resources > 2
