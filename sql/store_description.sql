-- Everything about a log but its rows, so that the file stands alone. Eligibility is a matrix of
-- patterns by resources, packed into bits.
CREATE TABLE store.description AS SELECT $1::VARCHAR AS json, $2::BLOB AS eligibility
