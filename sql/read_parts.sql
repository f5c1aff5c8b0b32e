-- A run of Parquet files with one schema, as rows of the common view. Every other format has
-- been staged as Parquet. Columns are renamed by position, so users' names never enter SQL.
SELECT
    {{first_rows}}[file_index::BIGINT + 1] + file_row_number AS source_row,
    {{columns}}
FROM read_parquet({{paths}}, hive_partitioning = false) AS part({{positions}})
