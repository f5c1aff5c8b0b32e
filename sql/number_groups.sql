-- Numbers the users or the units from 0, in the order of their first rows, and keeps what each was
-- first shown. The sizes are the groups, the rows of the group that the average row belongs to, and
-- the groups that are one row without an id.
CREATE TABLE {{kind}}s AS
SELECT
    {{kind}}_key,
    (row_number() OVER (ORDER BY first_row) - 1)::INTEGER AS {{kind}}_number,
    size AS {{kind}}_rows,
    first_offer AS {{kind}}_first
FROM (
    SELECT {{key}} AS {{kind}}_key, min(source_row) AS first_row, sum(impressions) AS size,
        {{first}} AS first_offer
    FROM {{rows}}
    GROUP BY {{kind}}_key
);

SELECT
    count(*),
    sum({{kind}}_rows ^ 2) / sum({{kind}}_rows),
    count(*) FILTER ({{kind}}_key[1] <> '=')
FROM {{kind}}s;
