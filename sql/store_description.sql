-- Everything about a log but its rows, so that the file stands alone. The items are an Arrow file.
CREATE TABLE store.description AS SELECT $1::VARCHAR AS json, $2::BLOB AS items
