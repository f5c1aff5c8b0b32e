-- A view without the rows that are exact copies of an earlier one, then their number and the first.
CREATE TABLE {{view}}_copies AS
SELECT source_row
FROM {{view}}
WHERE fault IS NULL AND skipped IS NULL AND {{key}} IS NOT NULL
QUALIFY row_number() OVER (PARTITION BY {{key}}, hash({{columns}}) ORDER BY source_row) > 1;

CREATE VIEW {{view}}_once AS FROM {{view}} ANTI JOIN {{view}}_copies USING (source_row);

SELECT count(*), min(source_row) FROM {{view}}_copies;
