-- Numbers the requests of a log that has a row for each candidate, in the order of their first rows.
CREATE TABLE requests AS
SELECT (row_number() OVER (ORDER BY first_row) - 1)::INTEGER AS pattern, *
FROM (
    SELECT
        {{request}} AS request,
        min(source_row) AS first_row,
        count(*) AS listed,
        count(*) FILTER ({{shown}} = 1) AS showings,
        min(source_row) FILTER ({{action}} IS NULL OR {{shown}} NOT IN (0, 1)) AS odd_row
    FROM {{view}}
    GROUP BY request
);

CREATE VIEW candidates AS
SELECT log.*, pattern, {{action}} AS resource, {{shown}} = 1 AS is_shown
FROM {{view}} AS log JOIN requests ON {{request}} = request;

-- The requests and their shown rows. Then a row that is wrong in each way, if there is one.
SELECT
    count(*),
    sum(showings),
    min(first_row) FILTER (request IS NULL),
    min(odd_row),
    min(first_row) FILTER (showings = 0),
    min(first_row) FILTER (listed > {{most}})
FROM requests;
