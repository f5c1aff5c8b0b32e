-- How the mix of offers differs between dates: the number of dates, the share of impressions on
-- dates with several resources, the share that is in excess of an even mix, and the most that
-- chance would usually put in excess.
WITH cells AS (
    SELECT {{date}} AS day, resource, sum(impressions) AS shown
    FROM valid
    WHERE impressions > 0
    GROUP BY ALL
),
expected AS (
    SELECT
        *,
        count(*) OVER (PARTITION BY day) > 1 AS together,
        sum(shown) OVER (PARTITION BY day) * sum(shown) OVER (PARTITION BY resource)
            / sum(shown) OVER () AS even
    FROM cells
)
SELECT
    count(DISTINCT day),
    sum(shown * together::INTEGER) / sum(shown),
    sum(greatest(shown - even, 0)) / sum(shown),
    sum(0.4 * sqrt(even)) / sum(shown)
FROM expected
