-- Writes the valid rows in time order, ties in input order. DuckDB keeps insertion order, so
-- `rowid` is a row's position in time.
CREATE TYPE resource_name AS ENUM (SELECT name FROM resource_names ORDER BY code);

CREATE TABLE store.events AS
SELECT
    enum_code(resource::resource_name)::{{code}} AS resource,
    {{click}}::UTINYINT AS click,
    {{propensity}} AS propensity,
    time,
    source_row
    {{more}}
FROM {{rows}}
{{order}};
