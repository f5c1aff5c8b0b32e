-- Among about one `key` in `every`: the rows that are exact copies, apart for the clicked and the
-- others; the rows that differ from another only in what was drawn or what came of it; the different
-- rows, with those that were clicked and those that come an odd number of times; and the copies of
-- rows that come more than `most` times.
SELECT
    coalesce(sum(copies - 1) FILTER (clicked), 0),
    coalesce(sum(copies - 1) FILTER (NOT clicked), 0),
    count(*) - count(DISTINCT context),
    count(*),
    count(*) FILTER (clicked),
    count(*) FILTER (copies % 2 = 1),
    coalesce(sum(copies - 1) FILTER (copies > {{most}}), 0)
FROM (
    SELECT hash({{context}}) AS context, hash({{drawn}}) AS drawn,
        coalesce({{outcome}} <> 0, false) AS clicked, count(*) AS copies
    FROM {{view}}
    WHERE fault IS NULL AND skipped IS NULL AND {{key}} IS NOT NULL AND hash({{key}}) % {{every}} = 0
    GROUP BY ALL
)
