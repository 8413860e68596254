-- From format 1 to format 2. A new database is made as format 1 and then goes through this too.

-- For a File: the XXH3-128 of its bytes, as a vault measured it. Null for a File of format 1 until a vault has read it.
ALTER TABLE items ADD COLUMN xxh3 TEXT;

-- Whether a link to a File lets the readers of its item read the File. Zero if a mere reader of the File made it.
ALTER TABLE items ADD COLUMN related_grants INTEGER NOT NULL DEFAULT 1;
ALTER TABLE links ADD COLUMN grants INTEGER NOT NULL DEFAULT 1;

-- One user's rows of one Permission.
CREATE INDEX access_rows ON items (source, related) WHERE type = 'Access';
-- The rows under an item that have a Permission of their own.
CREATE INDEX guarded_rows ON items (root) WHERE root IS NOT NULL AND permission IS NOT NULL;
-- Whether a property is a link on any item.
CREATE INDEX links_by_name ON links (name);

-- When the row was deleted, and the ids of the users who may restore its File, as a JSON list.
ALTER TABLE removals ADD COLUMN removed_millis INTEGER;
ALTER TABLE removals ADD COLUMN owners TEXT;
-- Set when the File has been restored elsewhere, so that this vault should take its copy out of the trash.
ALTER TABLE removals ADD COLUMN is_undone INTEGER NOT NULL DEFAULT 0;
CREATE INDEX removals_by_file ON removals (file, vault);

-- Deleted Files, kept for a restore until the last vault that held one has emptied it from its trash.
CREATE TABLE deletions (
    number INTEGER PRIMARY KEY AUTOINCREMENT,
    file TEXT NOT NULL,
    deleted_by INTEGER NOT NULL,
    -- What a vault needs to tell whether some bytes are this File's, as JSON.
    record TEXT NOT NULL
);
CREATE INDEX deletions_by_file ON deletions (file);

-- The File and the rows that went with it, as they were in `items`.
CREATE TABLE deleted_items (
    deletion INTEGER NOT NULL,
    seq INTEGER NOT NULL,
    id TEXT NOT NULL,
    type TEXT NOT NULL COLLATE NOCASE,
    created_on INTEGER NOT NULL,
    modified_on INTEGER NOT NULL,
    created_by INTEGER,
    modified_by INTEGER,
    source INTEGER,
    related INTEGER,
    permission INTEGER,
    root INTEGER,
    held INTEGER NOT NULL,
    props TEXT NOT NULL,
    xxh3 TEXT,
    related_grants INTEGER NOT NULL,
    PRIMARY KEY (deletion, seq)
);
CREATE INDEX deleted_items_by_seq ON deleted_items (seq);

-- The item properties that led to or from those items.
CREATE TABLE deleted_links (
    deletion INTEGER NOT NULL,
    item INTEGER NOT NULL,
    name TEXT NOT NULL,
    target INTEGER NOT NULL,
    grants INTEGER NOT NULL,
    -- What the restore of an earlier deletion has put into this property meanwhile. This link may replace that.
    stand_in INTEGER,
    PRIMARY KEY (deletion, item, name)
) WITHOUT ROWID;
CREATE INDEX deleted_links_by_item ON deleted_links (item, name);

-- A random mark for each copy that a backup has taken. A database that lacks a copy's newest mark does not descend from it.
CREATE TABLE copies (number INTEGER PRIMARY KEY, mark TEXT NOT NULL);

-- AML ignores letter case, so these indexes do too.
DROP INDEX items_by_item_number;
DROP INDEX items_by_name;
DROP INDEX items_by_filename;
CREATE INDEX items_by_item_number ON items (type, item_number COLLATE NOCASE) WHERE item_number IS NOT NULL;
CREATE INDEX items_by_name ON items (type, name COLLATE NOCASE) WHERE name IS NOT NULL;
CREATE INDEX items_by_filename ON items (type, filename COLLATE NOCASE) WHERE filename IS NOT NULL;

-- For an item with versions: its number, and the id of its first generation. A generation that is no longer the current
-- one has `/old` after its type, so that no index of the current ones grows with their history. A row has no number, and
-- shares its `config` with the copies that later generations have of it.
ALTER TABLE items ADD COLUMN generation INTEGER;
ALTER TABLE items ADD COLUMN config TEXT;
-- For a later generation: the `seq` of the first. It keeps the item's place in a list.
ALTER TABLE items ADD COLUMN first_seq INTEGER;
CREATE INDEX items_by_position ON items (type, IFNULL(first_seq, seq)) WHERE type NOT IN ('File', 'Located');
-- Whether a generation was made under the lock that it has, or had last.
ALTER TABLE items ADD COLUMN made_under_lock INTEGER NOT NULL DEFAULT 0;
CREATE INDEX generations ON items (config, type) WHERE config IS NOT NULL;
-- The items without versions in which a client has stored a config_id of its own.
CREATE INDEX given_configs ON items (props ->> '$.config_id' COLLATE NOCASE) WHERE props ->> '$.config_id' IS NOT NULL;

CREATE INDEX item_types ON items (replace(trim(name), ' ', '_') COLLATE NOCASE) WHERE type = 'ItemType';

-- In format 1 anyone could make an item of the types that now set the server up. Such an item has no effect while it is
-- listed here, which is until an admin saves it.
CREATE TABLE dormant_items (item INTEGER PRIMARY KEY);
WITH
    admins AS (SELECT seq FROM items WHERE type = 'User' AND CAST(props ->> '$.is_admin' AS TEXT) IN ('1', 'true')),
    tops AS (
        SELECT seq, modified_by FROM items WHERE source IS NULL
        AND type IN ('ItemType', 'Sequence', 'Identity', 'xPropertyDefinition', 'xClass', 'Permission_PropertyValue')
    ),
    with_rows AS (
        SELECT seq, modified_by FROM tops
        UNION ALL SELECT r.seq, r.modified_by FROM tops CROSS JOIN items r ON r.source = tops.seq
    )
INSERT INTO dormant_items SELECT seq FROM with_rows WHERE IFNULL(modified_by, 0) NOT IN admins;
-- An Access row is read without a look at this table, so a dormant one keeps its whole source from being used.
INSERT OR IGNORE INTO dormant_items SELECT p.seq FROM dormant_items d
    CROSS JOIN items r ON r.seq = d.item CROSS JOIN items p ON p.seq = r.source WHERE p.type = 'Permission_PropertyValue';

-- All that an Access row can name to reach a user: the user, their alias, World, and each group that they are in, however
-- deeply. It follows from the items, and is kept so that a check of access need not follow the groups.
CREATE TABLE memberships (user INTEGER NOT NULL, identity INTEGER NOT NULL, PRIMARY KEY (user, identity)) WITHOUT ROWID;
CREATE INDEX memberships_by_identity ON memberships (identity);
INSERT INTO memberships SELECT seq, seq FROM items WHERE type = 'User';

-- OAuth's authorization codes and refresh tokens. Only a digest of each secret is stored.
CREATE TABLE grants (
    id TEXT PRIMARY KEY,
    user INTEGER NOT NULL,
    -- A new password ends the grant.
    password_version INTEGER NOT NULL,
    client TEXT NOT NULL,
    scope TEXT NOT NULL,
    secret_hash BLOB NOT NULL,
    -- The secret that was replaced at `renewed_on`.
    previous_hash BLOB,
    renewed_on INTEGER NOT NULL,
    expires_on INTEGER NOT NULL,
    -- For an authorization code: what its exchange must match, as JSON. Null for a refresh token.
    code_terms TEXT
);
CREATE INDEX grants_by_user ON grants (user, renewed_on);

-- The files and folders, with a row for each generation of an item of the type `chunkvault.Entry`. The item has the File
-- and the Permission, and this table finds it by its path.
CREATE TABLE entries (
    item INTEGER PRIMARY KEY,
    -- The `seq` of the first generation, and that of the first generation of the folder that holds it. The root's is 0.
    node INTEGER NOT NULL,
    folder INTEGER NOT NULL,
    name TEXT NOT NULL,
    -- 0 is present, 1 is in the trash, and 2 is about to be removed for good.
    state INTEGER NOT NULL,
    is_folder INTEGER NOT NULL,
    -- When it became the current generation. Then, once there is a next one, when that came and its `seq`.
    since_nanos INTEGER NOT NULL,
    until_nanos INTEGER,
    successor INTEGER,
    -- It counts the changes of content alone.
    version INTEGER NOT NULL,
    size INTEGER NOT NULL,
    modified_nanos INTEGER,
    executable INTEGER NOT NULL,
    stamp TEXT,
    -- Whether its Permission follows that of its folder.
    inherits INTEGER NOT NULL,
    -- What the setting `trash_clock` was when it was deleted.
    trash_clock INTEGER
);
CREATE INDEX entries_by_name ON entries (folder, name);
CREATE UNIQUE INDEX present_entries ON entries (folder, name) WHERE state = 0 AND successor IS NULL;
CREATE INDEX entries_by_node ON entries (node);
CREATE INDEX deleted_entries ON entries (state) WHERE state = 1 AND successor IS NULL;
CREATE INDEX purged_entries ON entries (state) WHERE state = 2;
CREATE INDEX entries_with_own_access ON entries (node) WHERE NOT inherits AND successor IS NULL;

-- The links by which people without an account download an entry. Only a digest of each secret is stored.
CREATE TABLE share_links (
    id TEXT PRIMARY KEY,
    node INTEGER NOT NULL,
    user INTEGER NOT NULL,
    expires_on INTEGER NOT NULL,
    secret_hash BLOB NOT NULL UNIQUE
) WITHOUT ROWID;
CREATE INDEX share_links_by_node ON share_links (node);

-- The Files that each user has created, and those that each vault holds. Both follow from the items, and are kept so that
-- a quota or a total costs one row. The user 0 stands for whoever was no user.
CREATE TABLE user_usage (holder INTEGER PRIMARY KEY, files INTEGER NOT NULL, bytes INTEGER NOT NULL);
CREATE TABLE vault_usage (holder INTEGER PRIMARY KEY, files INTEGER NOT NULL, bytes INTEGER NOT NULL);
INSERT INTO user_usage SELECT IFNULL(created_by, 0), count(*), total(props ->> '$.file_size')
    FROM items WHERE type = 'File' GROUP BY 1;
INSERT INTO vault_usage SELECT l.related, count(*), total(f.props ->> '$.file_size')
    FROM items l CROSS JOIN items f ON f.seq = l.source WHERE l.type = 'Located' AND l.related IS NOT NULL GROUP BY 1;

-- For an entry that only tells a vault of a deleted or a restored path: what has happened, as JSON.
ALTER TABLE removals ADD COLUMN path_change TEXT;

-- What each user has used up for a while: the ids of their changes, and the sessions that they have ended.
CREATE TABLE spent (user INTEGER NOT NULL, digest BLOB NOT NULL, expires_on INTEGER NOT NULL, PRIMARY KEY (user, digest)) WITHOUT ROWID;
CREATE INDEX spent_by_expiry ON spent (expires_on);

-- The records of Maximo's sets by the two fields of their key. `tables/keys.rs` repeats both expressions.
CREATE INDEX records_by_key ON items (type, (
    (props ->> CASE type WHEN 'mxasset' THEN 'assetnum' WHEN 'mxwo' THEN 'wonum' WHEN 'mxoperloc' THEN 'location'
        WHEN 'mxitem' THEN 'itemnum' ELSE 'ticketid' END) || '/' ||
    IFNULL(props ->> CASE type WHEN 'mxsr' THEN NULL WHEN 'mxitem' THEN 'itemsetid' ELSE 'siteid' END, '')
) COLLATE NOCASE) WHERE type IN ('mxasset', 'mxwo', 'mxoperloc', 'mxitem', 'mxsr');
