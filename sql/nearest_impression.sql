-- Part of join_clicks.sql: the impression of a click's id that is nearest to `bound`, on one side
-- of it. Of those at one time, `pick` takes the first row or the last.
ASOF LEFT JOIN (
    SELECT {{impression_id}} AS id, {{impression_time}} AS time, {{pick}}(source_row) AS source_row
    FROM {{view}}
    WHERE fault IS NULL AND skipped IS NULL AND id IS NOT NULL AND time IS NOT NULL
    GROUP BY ALL
) AS nearest ON nearest.id = click.id AND {{bound}} {{side}} nearest.time
