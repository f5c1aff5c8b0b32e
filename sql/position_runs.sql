-- How many positions there are, and the share of rows that have the first or follow the one before.
SELECT count(DISTINCT place), coalesce(avg((place = lowest OR place = before + 1)::INTEGER), 0)
FROM (
    SELECT place, min(place) OVER () AS lowest, lag(place) OVER (ORDER BY source_row) AS before
    FROM (SELECT {{place}} AS place, source_row FROM {{rows}})
);
