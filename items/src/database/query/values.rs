//! The value of a property as SQL, wherever it is kept and even if it is not. It is a loose value, as `dialect` calls it.

use chunkvault_wire::language::{ENGLISH, parse_code};

use super::statement::{Statement, Step};
use crate::database::dialect::Dialect;
use crate::database::postgres::fields::MEDIA_TYPE_FIELD;
use crate::database::tables::declarations::item_types_of;
use crate::database::tables::generations::OLD_SUFFIX;
use crate::error::{Result, bad_request};
use crate::item::names::{
    CONFIG_ID, GENERATION, IS_CURRENT, MAJOR_REV, MIMETYPE, NAMING_PROPERTIES, SORT_ORDER, TYPE_ID, check_name,
    is_extended, is_relationship, split_translation_key, translation_key,
};
use crate::item::standard::{FIRST_REVISION, SORT_ORDER_STEP, id_of_type};

/// The properties besides `id` that have an indexed column of their own, which holds them as text.
pub const INDEXED_NAMES: [&str; 3] = ["item_number", "name", "filename"];

/// Returns the name of the property that a path ends at.
pub fn last_name(path: &[String]) -> &str {
    path.last().map_or("", String::as_str)
}

/// Returns an item's type, without the mark of an old generation.
pub fn type_of(item: &str) -> String {
    format!("replace({item}.type, '{OLD_SUFFIX}', '')")
}

impl Statement<'_> {
    /// Returns the value at the end of a path of item properties that starts at `item`.
    pub fn value(&mut self, item: &str, path: &[String]) -> Result<String> {
        let Some((name, rest)) = path.split_first() else { return bad_request("a property name is missing") };
        // An AML condition may be about one translation.
        let (base_name, language) = split_translation_key(name);
        if base_name != name && rest.is_empty() && !is_extended(name) {
            check_name(base_name)?;
            let key = translation_key(base_name, &parse_code(language)?);
            return Ok(self.stored(item, &key));
        }
        check_name(name)?;
        if is_relationship(name) {
            return bad_request(format!("{name} is a relationship, and has no single value"));
        }
        if rest.is_empty() {
            return self.property(item, name);
        }

        let Step { alias, from } = self.step(item, name)?;
        let value = self.value(&alias, rest)?;
        Ok(format!("(SELECT {value} {from})"))
    }

    /// Returns the same as [`Self::value`], but as text, and by way of an index where there is one.
    pub fn text(&mut self, item: &str, path: &[String]) -> Result<String> {
        if let [column] = path
            && (column == "id" || self.is_indexed(item, path))
        {
            return Ok(format!("{item}.{column}"));
        }
        Ok(self.dialect.text_of(&self.value(item, path)?))
    }

    /// Whether a path is a property whose value is that of an indexed column.
    pub fn is_indexed(&self, item: &str, path: &[String]) -> bool {
        matches!(path, [name] if INDEXED_NAMES.contains(&name.as_str()) && !self.may_be_translated(item, name))
    }

    /// Whether the reader may see a property in another language than English. That is ruled out only where the item's
    /// type is known.
    fn may_be_translated(&self, item: &str, name: &str) -> bool {
        if self.transaction.language == ENGLISH {
            return false;
        }
        match self.declarations_of(item) {
            Some(declarations) => declarations.iter().any(|declaration| declaration.is_multilingual(name)),
            None => true,
        }
    }

    /// Returns what is stored under a key of the item's plain properties.
    pub fn stored(&mut self, item: &str, key: &str) -> String {
        match self.dialect {
            Dialect::Sqlite => format!("({item}.props ->> {})", self.bind(format!("$.\"{key}\""))),
            Dialect::Postgres => format!("({item}.fields -> {})", self.bind(key)),
        }
    }

    /// Returns the value of one of the item's own properties.
    fn property(&mut self, item: &str, name: &str) -> Result<String> {
        let dialect = self.dialect;
        let id = dialect.loose(&format!("{item}.id"));
        match name {
            "id" => Ok(id),
            "created_on" | "modified_on" => Ok(dialect.loose(&dialect.time_text(&format!("{item}.{name}")))),
            "keyed_name" => {
                let names = NAMING_PROPERTIES.map(|name| self.stored(item, name));
                Ok(format!("COALESCE({}, {id})", names.join(", ")))
            }
            _ => self.stored_or_standard(item, name),
        }
    }

    fn stored_or_standard(&mut self, item: &str, name: &str) -> Result<String> {
        let stored = self.plain_or_linked(item, name)?;
        let stored = self.unless_guarded(item, name, stored)?;
        let Some(default) = self.default_value(item, name)? else { return Ok(stored) };
        self.charge_for_sql(&default)?;
        let unversioned = format!("IFNULL({stored}, {})", self.dialect.loose(&default));
        let Some(versioned) = version_value(item, name) else { return Ok(unversioned) };
        let versioned = self.dialect.loose(&versioned);
        Ok(format!("CASE WHEN {item}.generation IS NULL THEN {unversioned} ELSE {versioned} END"))
    }

    /// Returns a property that may be plain on one item and a link on another. A link's value is its target's id.
    fn plain_or_linked(&mut self, item: &str, name: &str) -> Result<String> {
        let mut plain = self.stored(item, name);
        if self.may_be_translated(item, name) {
            let key = translation_key(name, self.transaction.language);
            plain = format!("IFNULL({}, {plain})", self.stored(item, &key));
        }
        // Most properties never are links, and leaving that case out makes their statements far shorter.
        if !self.transaction.is_ever_a_link(name)? {
            return Ok(plain);
        }
        let Step { alias, from } = self.step(item, name)?;
        Ok(format!("COALESCE({plain}, (SELECT {} {from}))", self.dialect.loose(&format!("{alias}.id"))))
    }

    /// Returns the text or the number that an item answers under a name with no stored value, if it answers anything.
    fn default_value(&mut self, item: &str, name: &str) -> Result<Option<String>> {
        Ok(Some(match name {
            GENERATION => "1".into(),
            CONFIG_ID => format!("{item}.id"),
            IS_CURRENT => "CAST('1' AS TEXT)".into(),
            MAJOR_REV => format!("CAST('{FIRST_REVISION}' AS TEXT)"),
            TYPE_ID => {
                let declared = item_types_of(self.dialect, "id", &type_of(item));
                format!("IFNULL(({declared} LIMIT 1), {})", self.id_of_undeclared_type(item)?)
            }
            SORT_ORDER => format!("CASE WHEN {item}.source IS NOT NULL THEN {SORT_ORDER_STEP} END"),
            MIMETYPE => match self.dialect {
                Dialect::Sqlite => format!("CASE WHEN {item}.type = 'File' THEN media_type({item}.filename) END"),
                Dialect::Postgres => format!("{item}.fields ->> '{MEDIA_TYPE_FIELD}'"),
            },
            _ => return Ok(None),
        }))
    }

    /// Returns the id that the item's type has if no ItemType declares it.
    fn id_of_undeclared_type(&mut self, item: &str) -> Result<String> {
        if self.dialect == Dialect::Sqlite {
            return Ok(format!("id_of_type({})", type_of(item)));
        }
        // PostgreSQL cannot compute the digest, so it is given that of each type.
        let mut ids = serde_json::Map::new();
        for kind in self.transaction.stored_types(u32::MAX)? {
            self.charge_for_sql(&kind)?;
            ids.insert(kind.to_ascii_lowercase(), id_of_type(&kind).into());
        }
        let ids = self.bind_json(ids.into());
        Ok(format!("(SELECT CAST({ids} AS JSONB)) ->> nocase({})", type_of(item)))
    }
}

/// Returns what the server knows of an item with versions, under the names where that counts.
fn version_value(item: &str, name: &str) -> Option<String> {
    Some(match name {
        GENERATION => format!("{item}.generation"),
        CONFIG_ID => format!("{item}.config"),
        IS_CURRENT => format!("CASE WHEN {item}.type LIKE '%{OLD_SUFFIX}' THEN '0' ELSE '1' END"),
        _ => return None,
    })
}
