-- Gives each row the number of its run of one resource, in time order.
SELECT *, sum(starts_run) OVER (ORDER BY time, source_row) AS run
FROM (
    SELECT *,
        (resource IS DISTINCT FROM lag(resource) OVER (ORDER BY time, source_row))::INTEGER
            AS starts_run
    FROM {{rows}}
)
