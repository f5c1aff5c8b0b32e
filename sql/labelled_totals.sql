-- The rows of a table of counts that have a word for a total in one column, if the column is the
-- resource's or the word is a heading, or else if they add up the other rows once or several times.
WITH counted AS (
    SELECT
        source_row,
        coalesce(regexp_matches({{label}}, {{word}}), false) AS labelled,
        regexp_full_match({{label}}, {{certain}}) AS certain,
        {{impressions}} AS impressions,
        {{clicks}} AS clicks
    FROM {{view}}
    WHERE fault IS NULL AND skipped IS NULL
), sums AS (
    SELECT
        sum(impressions) FILTER (labelled) / sum(impressions) FILTER (NOT labelled) AS times,
        times >= 1 AND times = trunc(times) AND count(*) FILTER (NOT labelled) > 1
            AND sum(clicks) FILTER (labelled) = times * sum(clicks) FILTER (NOT labelled) AS add_up,
        bool_and(labelled) AS everywhere
    FROM counted
)
SELECT source_row FROM counted, sums
WHERE NOT everywhere AND (certain OR (labelled AND add_up))
