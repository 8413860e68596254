//! The attributes of an xProperty in a change, which OData and AML have in common.

use chunkvault_wire::text::excerpt;

use crate::error::{Result, bad_request};
use crate::model::{Field, is_extended};

/// The parts of an xProperty that a change says it sets.
#[derive(Default)]
pub struct SetParts {
    pub value: bool,
    pub guard: bool,
    pub explicit: bool,
}

impl SetParts {
    /// Reads the attribute `set` of the property `name`, such as `value|explicit`.
    pub fn parse(name: &str, text: &str) -> Result<Self> {
        require_extended(name)?;
        let mut parts = Self::default();
        for part in text.split('|') {
            match part.trim() {
                "value" => parts.value = true,
                "permission_id" => parts.guard = true,
                "explicit" => parts.explicit = true,
                other => {
                    return bad_request(format!("set takes value, permission_id and explicit, not {}", excerpt(other)));
                }
            }
        }
        Ok(parts)
    }
}

/// Reads the attribute `explicit`, which may be missing although `set` names it.
pub fn explicit_field(name: &str, text: Option<&str>) -> Result<Field> {
    require_extended(name)?;
    match text.map(str::trim) {
        Some("1" | "true") => Ok(Field::Explicit(true)),
        Some("0" | "false") => Ok(Field::Explicit(false)),
        _ => bad_request(format!("explicit of {} must be 1 or 0", excerpt(name))),
    }
}

/// Reads the attribute `permission_id`. A blank one takes the guard away.
pub fn guard_field(name: &str, text: Option<&str>) -> Result<Field> {
    require_extended(name)?;
    Ok(Field::Guard(text.map(str::trim).filter(|id| !id.is_empty()).map(str::to_string)))
}

fn require_extended(name: &str) -> Result<()> {
    if !is_extended(name) {
        return bad_request(format!("{} is no xProperty, so it has no set, explicit or permission_id", excerpt(name)));
    }
    Ok(())
}
