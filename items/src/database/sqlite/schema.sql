-- Format 1. Links hold `seq` numbers, which AUTOINCREMENT never reuses.
CREATE TABLE items (
    seq INTEGER PRIMARY KEY AUTOINCREMENT,
    id TEXT NOT NULL UNIQUE,
    type TEXT NOT NULL COLLATE NOCASE,
    created_on INTEGER NOT NULL,
    modified_on INTEGER NOT NULL,
    created_by INTEGER,
    modified_by INTEGER,
    source INTEGER,
    related INTEGER,
    permission INTEGER,
    -- For a relationship row: the item at the top of its chain of sources, whose access it shares.
    root INTEGER,
    -- For a File: whether it was ever attached to an item, or was uploaded as private.
    held INTEGER NOT NULL DEFAULT 0,
    props TEXT NOT NULL,
    item_number TEXT AS (props ->> '$.item_number'),
    name TEXT AS (props ->> '$.name'),
    filename TEXT AS (props ->> '$.filename')
);
CREATE INDEX items_by_type ON items (type);
CREATE INDEX items_by_source ON items (source, type) WHERE source IS NOT NULL;
CREATE INDEX items_by_related ON items (related, type) WHERE related IS NOT NULL;
CREATE INDEX items_by_permission ON items (permission) WHERE permission IS NOT NULL;
CREATE INDEX items_by_item_number ON items (type, item_number) WHERE item_number IS NOT NULL;
CREATE INDEX items_by_name ON items (type, name) WHERE name IS NOT NULL;
CREATE INDEX items_by_filename ON items (type, filename) WHERE filename IS NOT NULL;

-- The item properties that have no column above.
CREATE TABLE links (
    item INTEGER NOT NULL,
    name TEXT NOT NULL,
    target INTEGER NOT NULL,
    PRIMARY KEY (item, name)
) WITHOUT ROWID;
CREATE INDEX links_by_target ON links (target);

-- Apart from the items, so that no query can reach a hash.
CREATE TABLE accounts (
    user INTEGER PRIMARY KEY,
    login TEXT NOT NULL UNIQUE,
    password_hash TEXT,
    -- Tokens carry it, so a new password ends them.
    password_version INTEGER NOT NULL DEFAULT 0
);
CREATE TABLE api_keys (
    id TEXT PRIMARY KEY,
    user INTEGER NOT NULL,
    name TEXT NOT NULL,
    secret_hash BLOB NOT NULL UNIQUE,
    created_on INTEGER NOT NULL,
    expires_on INTEGER
) WITHOUT ROWID;

-- Deleted Located rows, kept until their vault has put the bytes in its trash.
CREATE TABLE removals (
    number INTEGER PRIMARY KEY AUTOINCREMENT,
    vault TEXT NOT NULL,
    file TEXT NOT NULL,
    vault_transaction TEXT
);
CREATE INDEX removals_by_vault ON removals (vault);

CREATE TABLE settings (name TEXT PRIMARY KEY, value BLOB NOT NULL) WITHOUT ROWID;
