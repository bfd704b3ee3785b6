//! Times as people type them, and the names of instants.

use crate::control::BadCommand;
use jiff::{
    SignedDuration, Timestamp, ZonedDateTime,
    civil::{DateTime, Time},
};

/// Reads RFC 3339, a date or time of day in the zone of `now`, or an age. A time of day alone is its
/// latest occurrence.
pub fn parse(text: &[u8], now: &ZonedDateTime) -> Result<Timestamp, BadCommand> {
    let text = String::from_utf8_lossy(text);
    let tidy = text
        .trim_start_matches('\u{feff}')
        .replace('_', " ")
        .split_whitespace()
        .collect::<Vec<_>>()
        .join(" ");
    // `10M` is months to some and minutes to others.
    let is_clear =
        !tidy.as_bytes().windows(2).any(|pair| pair[0].is_ascii_digit() && pair[1] == b'M');
    read(&tidy.to_lowercase(), now).filter(|_| is_clear).ok_or_else(|| {
        crate::control::bad(
            &text,
            "a time such as 2026-03-01T14:30:00Z, '2026-03-01 14:30', 14:30 or 10m",
        )
    })
}

fn read(text: &str, now: &ZonedDateTime) -> Option<Timestamp> {
    let local = |time: DateTime| {
        time.to_zoned_datetime(now.time_zone().clone()).ok().map(|zoned| zoned.timestamp())
    };
    let on = |day: &ZonedDateTime, time: &str| local(day.date().to_datetime(time_of_day(time)?));
    let (first, rest) = text.split_once(' ').unwrap_or((text, ""));
    match (first, rest) {
        ("now", "") => return Some(now.timestamp()),
        ("yesterday", "") => return Some(now.yesterday().ok()?.timestamp()),
        ("yesterday", time) => return on(&now.yesterday().ok()?, time),
        ("today", time) => return on(now, time),
        _ => {}
    }
    if let Some(today) = on(now, text) {
        return if today <= now.timestamp() {
            Some(today)
        } else {
            on(&now.yesterday().ok()?, text)
        };
    } else if first.len() >= 10 && first.as_bytes()[4] == b'-' {
        // `ls --full-time` and git put a space before the offset.
        let text =
            text.replace(" +", "+").replace(" -", "-").replace(" utc", "z").replace(" z", "z");
        let by_parts =
            || local(first.parse::<jiff::civil::Date>().ok()?.to_datetime(time_of_day(rest)?));
        return text.parse().ok().or_else(|| local(text.parse().ok()?)).or_else(by_parts);
    }
    let age = text.strip_suffix("ago").unwrap_or(text).trim_end();
    let age = SignedDuration::try_from(humantime::parse_duration(age).ok()?).ok()?;
    Some(now.timestamp().checked_sub(age).unwrap_or(Timestamp::MIN))
}

/// Without its colon, a time could be an age or a year.
fn time_of_day(text: &str) -> Option<Time> {
    let (hour, rest) = text.split_once(':').filter(|(hour, _)| matches!(hour.len(), 1 | 2))?;
    // An offset would be ignored.
    rest.bytes().all(|byte| byte.is_ascii_digit() || b":.".contains(&byte)).then_some(())?;
    format!("{hour:0>2}:{rest}").parse().ok()
}

/// Nanoseconds since 1970, or 0 for an earlier time.
pub fn nanos(time: Timestamp) -> u64 {
    time.as_nanosecond().clamp(0, i64::MAX.into()) as u64
}

/// RFC 3339 with every digit, so that names sort by time.
pub fn name(nanos: u64) -> String {
    format!("{:.9}", Timestamp::from_nanosecond(nanos.into()).unwrap_or(Timestamp::MAX))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_read_as_people_mean_them() {
        let now = "2026-03-01T10:00:00Z"
            .parse::<Timestamp>()
            .unwrap()
            .to_zoned_datetime(jiff::tz::TimeZone::fixed(jiff::tz::offset(2)));
        for (text, meant) in [
            ("2026-02-27T14:30:00.5Z", "2026-02-27T14:30:00.5Z"),
            ("2026-02-27 14:30:00-01:00", "2026-02-27T15:30:00Z"),
            ("2026-02-27T14:30:00,25+00:00", "2026-02-27T14:30:00.25Z"),
            ("2026-02-27 14:30:00 +0100", "2026-02-27T13:30:00Z"),
            ("2026-02-27 14:30 UTC", "2026-02-27T14:30:00Z"),
            ("2026-02-27 14:30", "2026-02-27T12:30:00Z"),
            ("2026-02-27_14:30:05", "2026-02-27T12:30:05Z"),
            ("2026-02-27 9:05", "2026-02-27T07:05:00Z"),
            ("\u{feff} 2026-02-27\r\n", "2026-02-26T22:00:00Z"),
            ("11:30", "2026-03-01T09:30:00Z"),
            ("12:30", "2026-02-28T10:30:00Z"),
            ("Yesterday 9:00", "2026-02-28T07:00:00Z"),
            ("10m", "2026-03-01T09:50:00Z"),
            ("1h 30m ago", "2026-03-01T08:30:00Z"),
            ("now", "2026-03-01T10:00:00Z"),
        ] {
            assert_eq!(parse(text.as_bytes(), &now), Ok(meant.parse().unwrap()), "{text}");
        }
        for text in [
            "",
            "10",
            "1430",
            "2026-02-30",
            "25:00",
            "11:30+05:00",
            "03/01/2026",
            "10M",
            "soon",
            "today",
        ] {
            assert!(parse(text.as_bytes(), &now).is_err(), "{text}");
        }
        assert_eq!(name(1_000_000_000), "1970-01-01T00:00:01.000000000Z");
    }
}
