//! Dates and times as ISO 8601 writes them.

use std::fmt;
use std::str::FromStr;

use chrono::{DateTime, Datelike, NaiveDate, NaiveDateTime, NaiveTime, TimeDelta, Timelike};
use serde::{Deserialize, Serialize};

use crate::text::{excerpt, minute_of_day, split_date};
use crate::{WireError, malformed};

const NANOS_IN_A_SECOND: i64 = 1_000_000_000;

/// A time to the nanosecond, written as `2024-02-29T13:45:00.250Z`. One before 1678 or after 2262 is taken as that year.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Timestamp(i64);

impl Timestamp {
    /// Takes nanoseconds since 1970.
    pub fn from_nanos(nanos: i64) -> Self {
        Self(nanos)
    }

    /// Takes seconds since 1970.
    pub fn from_unix(seconds: u64) -> Self {
        Self::from_parts(seconds.try_into().unwrap_or(i64::MAX), 0)
    }

    /// Takes seconds since 1970 and the nanoseconds after those, as a file system gives them.
    pub fn from_parts(seconds: i64, nanos: i64) -> Self {
        Self(seconds.saturating_mul(NANOS_IN_A_SECOND).saturating_add(nanos))
    }

    /// Returns the nanoseconds since 1970.
    pub fn nanos(self) -> i64 {
        self.0
    }

    /// Returns the whole seconds since 1970.
    pub fn seconds(self) -> i64 {
        self.0.div_euclid(NANOS_IN_A_SECOND)
    }

    /// Returns the nanoseconds after [`Self::seconds`].
    pub fn subsec_nanos(self) -> i64 {
        self.0.rem_euclid(NANOS_IN_A_SECOND)
    }

    /// Returns its year, and then its month, day, hour, minute and second, in UTC.
    pub fn calendar(self) -> (u16, [u8; 5]) {
        let time = self.in_utc();
        let parts = [time.month(), time.day(), time.hour(), time.minute(), time.second()];
        (time.year() as u16, parts.map(|part| part as u8))
    }

    /// Writes it to the second and with no zone, as the item server writes the times of items.
    pub fn to_seconds_text(self) -> String {
        self.in_utc().format("%Y-%m-%dT%H:%M:%S").to_string()
    }

    /// Writes it to the millisecond, even if that is zero.
    pub fn to_millis_text(self) -> String {
        self.in_utc().format("%Y-%m-%dT%H:%M:%S%.3fZ").to_string()
    }

    fn in_utc(self) -> NaiveDateTime {
        DateTime::from_timestamp_nanos(self.0).naive_utc()
    }
}

impl FromStr for Timestamp {
    type Err = WireError;

    fn from_str(text: &str) -> Result<Self, WireError> {
        let Some(time) = parse(text).map(|time| time.and_utc()) else {
            return malformed(format!("{} is no time such as 2024-02-29T13:45:00Z", excerpt(text)));
        };
        Ok(Self::from_parts(time.timestamp(), time.timestamp_subsec_nanos().into()))
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.in_utc().format("%Y-%m-%dT%H:%M:%S%.fZ").fmt(formatter)
    }
}

impl TryFrom<String> for Timestamp {
    type Error = WireError;

    fn try_from(text: String) -> Result<Self, WireError> {
        text.parse()
    }
}

impl From<Timestamp> for String {
    fn from(time: Timestamp) -> Self {
        time.to_string()
    }
}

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
    fn a_timestamp_reads_back_as_it_was_written() {
        for nanos in [0, 1, -1, 1_709_214_300_250_000_000, -86_400_000_000_001, i64::MAX] {
            let time = Timestamp::from_nanos(nanos);
            assert_eq!(time.to_string().parse(), Ok(time));
            assert_eq!(Timestamp::from_parts(time.seconds(), time.subsec_nanos()), time);
        }
        assert_eq!(Timestamp::from_parts(1_709_214_300, 250_000_000).to_string(), "2024-02-29T13:45:00.250Z");
    }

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
