//! Dates and times as ISO 8601 writes them.

use chrono::{NaiveDate, NaiveDateTime, NaiveTime, TimeDelta};

use crate::text::{minute_of_day, split_date};

/// Reads a day, then perhaps a time of day, and then perhaps an offset. Without an offset, the time is in UTC.
fn parse(text: &str) -> Option<NaiveDateTime> {
    let text = text.trim().trim_end_matches(" UTC").trim_end_matches(['Z', 'z']);
    let (day, rest) = split_date(text)?;
    let rest = if rest.is_empty() { rest } else { rest.strip_prefix(['T', 't', ' '])? };
    let (time, offset) = rest.split_at(rest.find(['+', '-']).unwrap_or(rest.len()));

    let time = match time.trim() {
        "" => NaiveTime::MIN,
        time => time.parse().ok()?,
    };
    let local = day.parse::<NaiveDate>().ok()?.and_time(time);
    let Some((sign, hours_and_minutes)) = offset.split_at_checked(1) else { return Some(local) };
    let offset = TimeDelta::minutes(minute_of_day(hours_and_minutes)?.into());
    if sign == "+" { local.checked_sub_signed(offset) } else { local.checked_add_signed(offset) }
}

/// Returns a date in the form in which the item server writes one, such as `2024-02-29T13:45:00`. Such texts sort as
/// their times do.
pub fn in_utc(text: &str) -> Option<String> {
    Some(parse(text)?.format("%Y-%m-%dT%H:%M:%S%.f").to_string())
}

/// Returns a date as seconds since 1970.
pub fn unix_seconds(text: &str) -> Option<u64> {
    parse(text)?.and_utc().timestamp().try_into().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_spelling_of_a_time_has_one_form() {
        for text in ["1900-03-01", "1900-03-01T00:00", "1900-03-01 00:00:00.000Z", "1900-02-28T22:30:00-01:30"] {
            assert_eq!(in_utc(text).as_deref(), Some("1900-03-01T00:00:00"), "{text}");
        }
        for text in ["", "2026-02-31", "20260201", "12/31/2026", "2026-02-01T25:00", "2026-02-01x", "2026-02-01-5"] {
            assert_eq!(in_utc(text), None, "{text}");
        }
    }
}
