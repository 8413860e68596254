-- The functions that statements use besides PostgreSQL's own. Those that `sqlite/functions.rs` has too must give what they
-- give there. `format.rs` fills in the names between braces, from the Unicode tables that the rest of the server uses.

-- A text with its ASCII letters in lower case.
CREATE FUNCTION nocase(text) RETURNS text LANGUAGE sql IMMUTABLE STRICT PARALLEL SAFE
RETURN lower($1 COLLATE "C");

-- What an index has of a text. Its entries are limited to about 2,700 bytes.
CREATE FUNCTION index_key(text) RETURNS text LANGUAGE sql IMMUTABLE STRICT PARALLEL SAFE
RETURN left(lower($1 COLLATE "C"), 300);

-- These claim to return one row, so that a join starts from the list.
CREATE FUNCTION each_number(list text) RETURNS TABLE (key bigint, value bigint) LANGUAGE sql IMMUTABLE STRICT ROWS 1
AS 'SELECT key, CAST(value AS bigint) FROM jsonb_array_elements(CAST(list AS jsonb)) WITH ORDINALITY AS each (value, key)';

CREATE FUNCTION each_text(list text) RETURNS TABLE (value text) LANGUAGE sql IMMUTABLE STRICT ROWS 1
AS 'SELECT jsonb_array_elements_text(CAST(list AS jsonb))';

CREATE FUNCTION each_loose(list text) RETURNS TABLE (value jsonb) LANGUAGE sql IMMUTABLE STRICT ROWS 1
AS 'SELECT jsonb_array_elements(CAST(list AS jsonb))';

CREATE FUNCTION time_text(seconds bigint) RETURNS text LANGUAGE sql STABLE STRICT
RETURN to_char(to_timestamp(seconds) AT TIME ZONE 'UTC', 'YYYY-MM-DD"T"HH24:MI:SS');

-- The number that a text spells, or else null. One that is no 64-bit integer is rounded to a double.
CREATE FUNCTION as_number(spelt text) RETURNS numeric LANGUAGE plpgsql IMMUTABLE STRICT AS $$
DECLARE
    number numeric;
BEGIN
    IF spelt ~ '^[+-]?[0-9]{1,18}$' THEN
        RETURN CAST(spelt AS numeric);
    END IF;
    IF length(spelt) > 1000 OR spelt !~ '^[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?0*[0-9]{1,3})?$' THEN
        RETURN NULL;
    END IF;
    number := CAST(spelt AS numeric);
    RETURN CASE
        WHEN spelt !~ '[.eE]' AND number BETWEEN -9223372036854775808 AND 9223372036854775807 THEN number
        WHEN abs(number) > 1.7976931348623157e308 THEN NULL
        WHEN abs(number) < 1e-320 THEN 0.0
        ELSE CAST(CAST(CAST(number AS float8) AS text) AS numeric)
    END;
END $$;

CREATE FUNCTION as_number(loose jsonb) RETURNS numeric LANGUAGE plpgsql IMMUTABLE STRICT AS $$
BEGIN
    RETURN CASE WHEN jsonb_typeof(loose) = 'number' THEN CAST(loose AS numeric) ELSE as_number(loose #>> '{}') END;
END $$;

-- The number that a text spells, and any other value as it is.
CREATE FUNCTION number_if_any(loose jsonb) RETURNS jsonb LANGUAGE plpgsql IMMUTABLE STRICT AS $$
BEGIN
    RETURN COALESCE(to_jsonb(as_number(loose)), loose);
END $$;

-- A date in the one form that sorts as times do, and any other text as it is.
CREATE FUNCTION time_if_any(spelt text) RETURNS text LANGUAGE plpgsql IMMUTABLE STRICT AS $$
DECLARE
    parts text[];
    year int; month int; day int; hour int; minute int; second int; offset_minutes int;
    fraction text;
    moment timestamp;
BEGIN
    IF spelt ~ '^[0-9]{4}-[0-9]{2}-[0-9]{2}T[0-9]{2}:[0-9]{2}:[0-9]{2}$' THEN
        RETURN spelt;
    END IF;
    parts := regexp_match(spelt, '^\s*([0-9]{4})-([0-9]{2})-([0-9]{2})'
        '(?:[Tt ]\s*(?:([0-9]{1,2})\s*:\s*([0-9]{1,2})(?:\s*:\s*([0-9]{1,2})(?:\.([0-9]+))?)?)?'
        '\s*(?:([+-])\s*([0-9]{1,2}):([0-5][0-9])\s*)?)?[Zz]*(?: UTC)*\s*$');
    IF parts IS NULL THEN
        RETURN spelt;
    END IF;

    year := parts[1];
    month := parts[2];
    day := parts[3];
    hour := COALESCE(parts[4], '0');
    minute := COALESCE(parts[5], '0');
    second := COALESCE(parts[6], '0');
    offset_minutes := CAST(COALESCE(parts[9], '0') AS int) * 60 + CAST(COALESCE(parts[10], '0') AS int);
    IF year = 0 OR month NOT BETWEEN 1 AND 12 OR hour > 23 OR minute > 59 OR second > 60 OR offset_minutes > 1440 THEN
        RETURN spelt;
    END IF;
    moment := make_timestamp(year, month, 1, hour, minute, 0) + make_interval(days => day - 1);
    IF extract(month FROM moment) <> month THEN
        RETURN spelt;
    END IF;
    moment := moment + make_interval(mins => CASE parts[8] WHEN '+' THEN -offset_minutes ELSE offset_minutes END);

    -- A fraction of a second has three, six or nine digits.
    fraction := rtrim(left(COALESCE(parts[7], ''), 9), '0');
    IF fraction <> '' THEN
        fraction := '.' || rpad(fraction, (length(fraction) + 2) / 3 * 3, '0');
    END IF;
    RETURN to_char(moment, 'YYYY-MM-DD"T"HH24:MI:') || lpad(CAST(second AS text), 2, '0') || fraction;
END $$;

CREATE FUNCTION time_if_any(loose jsonb) RETURNS jsonb LANGUAGE plpgsql IMMUTABLE STRICT AS $$
BEGIN
    RETURN CASE WHEN jsonb_typeof(loose) = 'string' THEN to_jsonb(time_if_any(loose #>> '{}')) ELSE loose END;
END $$;

-- A text in the form in which letter case does not matter.
CREATE FUNCTION folded(spelt text) RETURNS text LANGUAGE plpgsql IMMUTABLE STRICT AS $$
DECLARE
    capitals text;
BEGIN
    spelt := nocase(spelt);
    IF octet_length(spelt) = length(spelt) THEN
        RETURN spelt;
    END IF;
    -- `translate` searches its list for each character, so the list is cut down to the capitals that the text has.
    SELECT string_agg(DISTINCT letter COLLATE "C", '') INTO capitals
        FROM string_to_table(regexp_replace(spelt COLLATE "C", '[^{CAPITALS}]+', '', 'g'), NULL) AS letter;
    IF capitals IS NULL THEN
        RETURN spelt;
    END IF;
    RETURN translate(spelt, capitals, translate(capitals, '{CAPITALS}', '{SMALL_LETTERS}'));
END $$;

CREATE FUNCTION folded(loose jsonb) RETURNS jsonb LANGUAGE plpgsql IMMUTABLE STRICT AS $$
BEGIN
    RETURN CASE WHEN jsonb_typeof(loose) = 'string' THEN to_jsonb(folded(loose #>> '{}')) ELSE loose END;
END $$;

-- The words of a text, with one space before and after each. Any other value has none.
CREATE FUNCTION spaced_words(loose jsonb) RETURNS text LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    IF jsonb_typeof(loose) IS DISTINCT FROM 'string' THEN
        RETURN ' ';
    END IF;
    RETURN regexp_replace((' ' || (loose #>> '{}') || ' ') COLLATE "C", '[^{LETTERS_AND_DIGITS}]+', ' ', 'g');
END $$;

-- A text that sorts as a value should: numbers by their size, and after them texts by their start.
CREATE FUNCTION sort_key(loose jsonb) RETURNS text LANGUAGE plpgsql IMMUTABLE STRICT AS $$
DECLARE
    number numeric;
    bits bigint;
BEGIN
    IF jsonb_typeof(loose) = 'string' THEN
        RETURN 't' || left(loose #>> '{}', 4096);
    END IF;
    number := CAST(loose AS numeric);
    -- A double sorts as its bits do once its sign is flipped, or all of them if it is negative.
    bits := CAST(CAST('x' || encode(float8send(CAST(number AS float8)), 'hex') AS bit(64)) AS bigint);
    bits := CASE WHEN bits < 0 THEN ~bits ELSE bits # (CAST(1 AS bigint) << 63) END;
    -- Two large integers can round to one double.
    RETURN 'n' || lpad(to_hex(bits), 16, '0')
        || CASE WHEN abs(number) BETWEEN 9e15 AND 1e19 THEN CAST(trunc(number) + 3e19 AS text) ELSE '' END;
END $$;

-- A text that changes when a replica takes over, or the database is restored from a dump.
CREATE FUNCTION lineage() RETURNS text LANGUAGE sql
RETURN (SELECT system_identifier FROM pg_control_system()) || '/' || left(pg_walfile_name(pg_current_wal_lsn()), 8)
    || '/' || CAST(to_regclass('chunkvault.format') AS oid);

-- Waits for the transactions that are changing folders, and returns a row number up to which no entry is still to come.
-- Each of those holds a lock of the class `kind` from before it takes its row numbers.
CREATE FUNCTION await_changes_of_folders(kind int, block_size bigint) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    settled bigint;
BEGIN
    SELECT last_value + block_size - 1 INTO settled FROM item_blocks;
    PERFORM pg_advisory_xact_lock_shared(kind, CAST(objid AS int)) FROM pg_locks
        WHERE locktype = 'advisory' AND classid = kind AND objsubid = 2 AND mode = 'ExclusiveLock'
        AND database = (SELECT oid FROM pg_database WHERE datname = current_database());
    RETURN settled;
END $$;
