-- If rows with the same id were pages: how many have several rows, the share of the rows that are on
-- those, the size of the average row's, and the share of the rows whose position is their own.
SELECT
    count(*) FILTER (size > 1),
    coalesce(sum(size) FILTER (size > 1) / sum(size), 0),
    coalesce(sum(size * size) / sum(size), 0),
    coalesce(sum(places) / sum(size), 0)
FROM (
    SELECT count(*) AS size, count(DISTINCT {{place}}) AS places
    FROM {{rows}}
    WHERE {{id}} IS NOT NULL
    GROUP BY {{id}}
);
