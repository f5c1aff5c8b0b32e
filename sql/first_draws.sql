-- The row at which each unit first has each of its resources, in time order.
CREATE TABLE draws AS
SELECT * FROM store.events
WHERE rowid IN (SELECT min(rowid) FROM store.events GROUP BY {{unit}}, resource)
ORDER BY rowid;

SELECT count(*) FROM draws;
