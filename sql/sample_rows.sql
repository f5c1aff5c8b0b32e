-- About one valid row in `every`, for judging features. The hash of the row's position picks
-- the same rows on every run and cannot fall in step with a cycle in the data.
CREATE OR REPLACE TABLE sample AS
SELECT source_row, fault, resource, click, reward, propensity, {{columns}}
FROM valid
WHERE hash(source_row) % {{every}} = 0
