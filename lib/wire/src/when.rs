//! Parses times as people type them, such as `yesterday 5pm` or `10m`, and formats the times that
//! name instants (the kept points in a store's history).
//!
//! Invariant: text that could mean two dates, such as `03/01/2026`, is refused and never guessed
//! at.

use crate::control::{BadCommand, bad, parse_duration};
use jiff::{
    SignedDuration, Timestamp, ZonedDateTime,
    civil::{Date, DateTime, Time},
    tz::{Offset, TimeZone},
};
use std::time::Duration;

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
const WEEKDAYS: [&str; 7] =
    ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];
/// The zones of RFC 2822, with their hours from UTC. Other abbreviations, such as IST, mean
/// different zones in different places, so only the local zone's own are also accepted.
const ZONES: [(&str, i8); 12] = [
    ("z", 0),
    ("ut", 0),
    ("utc", 0),
    ("gmt", 0),
    ("est", -5),
    ("edt", -4),
    ("cst", -6),
    ("cdt", -5),
    ("mst", -7),
    ("mdt", -6),
    ("pst", -8),
    ("pdt", -7),
];

/// Parses a time in any of these forms:
///
/// - RFC 3339, or what `date` prints.
/// - `@` and seconds since 1970.
/// - A date, a time of day or both, in the zone of `now`. A time of day alone is its latest
///   occurrence, so at noon `14:30` means yesterday.
/// - An age, counted back from `now`: see [`age`].
pub fn parse(text: &[u8], now: &ZonedDateTime) -> Result<Timestamp, BadCommand> {
    let ago = |age: Duration| {
        let age = SignedDuration::try_from(age).ok();
        age.and_then(|age| now.timestamp().checked_sub(age).ok()).unwrap_or(Timestamp::MIN)
    };
    age(text).map(ago).or_else(|| parse_absolute(&normalize(text).to_lowercase(), now)).ok_or_else(
        || {
            bad(
                &String::from_utf8_lossy(text),
                "a time such as 2026-03-01T14:30:00Z, '2026-03-01 14:30', 14:30, 5pm or 10m",
            )
        },
    )
}

/// Parses an age, such as `10m`, `2 hours ago` or `now`. Unlike other times, an age means the same
/// in every zone.
pub fn age(text: &[u8]) -> Option<Duration> {
    let text = normalize(text);
    if ["now", "today"].iter().any(|word| text.eq_ignore_ascii_case(word)) {
        return Some(Duration::ZERO);
    }
    let end = text.to_ascii_lowercase().strip_suffix("ago").unwrap_or(&text).len();
    parse_duration(text[..end].trim_end())
}

/// Drops a byte order mark, and separates words by single spaces. An underscore counts as a space,
/// so that a time can be typed in a path without quotes.
fn normalize(text: &[u8]) -> String {
    let text = String::from_utf8_lossy(text).trim_start_matches('\u{feff}').replace('_', " ");
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}

/// Parses any time but an age. `text` must be normalized and in lower case.
fn parse_absolute(text: &str, now: &ZonedDateTime) -> Option<Timestamp> {
    if let Some(seconds) = text.strip_prefix('@') {
        let (whole, fraction) = seconds.split_once('.').unwrap_or((seconds, "0"));
        let nanos = number(&format!("{fraction:0<9}")).filter(|_| fraction.len() <= 9)?;
        return Timestamp::new(number(whole)?, nanos).ok();
    } else if !text.contains(' ')
        && let Ok(exact) = text.parse().or_else(|_| text.replace('/', "-").parse())
    {
        return Some(exact);
    }
    let text = text.replace(" am", "am").replace(" pm", "pm");
    let mut parts = Parts::default();
    text.split(' ').try_for_each(|word| parts.take(word.trim_end_matches(','), now))?;
    parts.resolve(now)
}

/// Parses digits only, where `str::parse` would also accept a sign.
fn number<T: std::str::FromStr>(text: &str) -> Option<T> {
    text.bytes().all(|byte| byte.is_ascii_digit()).then(|| text.parse().ok())?
}

/// Which of `names`, counting from 1, is `word` or has it as its first three letters. Of the
/// months, `feb` is 2.
fn ordinal(names: &[&str], word: &str) -> Option<i8> {
    (1..)
        .zip(names)
        .find(|(_, name)| word == **name || word == &name[..3])
        .map(|(ordinal, _)| ordinal)
}

/// Stores `value`, and fails if `slot` already had one.
fn set_once<T>(slot: &mut Option<T>, value: T) -> Option<()> {
    slot.replace(value).is_none().then_some(())
}

/// The parts of a time that have been seen so far. They may come in any order, but each only once.
#[derive(Default)]
struct Parts<'a> {
    year: Option<i16>,
    month: Option<i8>,
    day: Option<i8>,
    weekday: Option<i8>,
    time: Option<Time>,
    offset: Option<Offset>,
    abbreviation: Option<&'a str>,
    /// `yesterday` without a time of day means this time yesterday, where a date means its
    /// midnight.
    is_yesterday: bool,
}

impl<'a> Parts<'a> {
    /// Works out which part of a time `word` is, and records it.
    fn take(&mut self, word: &'a str, now: &ZonedDateTime) -> Option<()> {
        let dashed = word.replace('/', "-");
        let is_dated = word.len() >= 8 && dashed.as_bytes().get(4) == Some(&b'-');
        if let Some(time) = time_of_day(word) {
            set_once(&mut self.time, time)
        } else if let Some(month) = ordinal(&MONTHS, word) {
            set_once(&mut self.month, month)
        } else if let Some(weekday) = ordinal(&WEEKDAYS, word) {
            set_once(&mut self.weekday, weekday)
        } else if word == "today" || word == "yesterday" {
            self.is_yesterday = word == "yesterday";
            self.date(if self.is_yesterday { now.date().yesterday().ok()? } else { now.date() })
        } else if word == "tomorrow" {
            self.date(now.date().tomorrow().ok()?)
        } else if let Some(offset) = offset(word) {
            set_once(&mut self.offset, offset)
        } else if is_dated && number::<i16>(word.get(..4)?).is_some() {
            let (date, time) = word.split_once('t').map_or((word, None), |(d, t)| (d, Some(t)));
            let [year, month, day] = Vec::from_iter(date.split(['-', '/']))[..] else {
                return None;
            };
            self.date(Date::new(number(year)?, number(month)?, number(day)?).ok()?)?;
            time.map_or(Some(()), |time| self.clock(time))
        } else if word.contains(':') {
            self.clock(word)
        } else if word.bytes().all(|byte| byte.is_ascii_alphabetic()) {
            set_once(&mut self.abbreviation, word)
        } else if word.len() == 4 {
            set_once(&mut self.year, number(word)?)
        } else {
            set_once(&mut self.day, number(word)?)
        }
    }

    fn date(&mut self, date: Date) -> Option<()> {
        set_once(&mut self.year, date.year())?;
        set_once(&mut self.month, date.month())?;
        set_once(&mut self.day, date.day())
    }

    /// Records a time of day that may have an offset joined to it, as in `14:30+02:00`.
    fn clock(&mut self, word: &'a str) -> Option<()> {
        let (time, zone) = word.split_at(word.find(['+', '-', 'z']).unwrap_or(word.len()));
        set_once(&mut self.time, time_of_day(time)?)?;
        match zone {
            "" => Some(()),
            "z" => set_once(&mut self.offset, Offset::UTC),
            _ => set_once(&mut self.offset, offset(zone)?),
        }
    }

    /// The time that the parts describe. It fails if they are incomplete, or if the weekday does
    /// not match the date.
    fn resolve(self, now: &ZonedDateTime) -> Option<Timestamp> {
        let date = match (self.year, self.month, self.day) {
            (Some(year), Some(month), Some(day)) => Date::new(year, month, day).ok()?,
            (None, None, None) if self.weekday.is_none() && self.offset.is_none() => {
                let on = |date: Date| self.in_zone(date.to_datetime(self.time?), now.time_zone());
                let past = on(now.date()).filter(|&today| today <= now.timestamp());
                return past.or_else(|| on(now.date().yesterday().ok()?));
            }
            _ => return None,
        };
        self.weekday.is_none_or(|day| day == date.weekday().to_monday_one_offset()).then_some(())?;
        let time = self.time.unwrap_or(if self.is_yesterday { now.time() } else { Time::MIN });
        self.in_zone(date.to_datetime(time), now.time_zone())
    }

    /// Interprets `time` in the zone that was typed, or else in the local one. An abbreviation is
    /// tried against the local zone first. That also resolves the hour which repeats when clocks go
    /// back: 02:30 CEST is the first, and 02:30 CET the second.
    fn in_zone(&self, time: DateTime, local: &TimeZone) -> Option<Timestamp> {
        let known_zone = |word| ZONES.iter().find(|(name, _)| *name == word);
        let local_time = local.to_ambiguous_timestamp(time);
        match (self.offset, self.abbreviation) {
            (None, None) => local_time.compatible().ok(),
            (Some(offset), None) => offset.to_timestamp(time).ok(),
            (Some(_), Some(_)) => None,
            (None, Some(word)) => [local_time.earlier(), local_time.later()]
                .into_iter()
                .flatten()
                .find(|&at| local.to_offset_info(at).abbreviation().eq_ignore_ascii_case(word))
                .or_else(|| Offset::from_hours(known_zone(word)?.1).ok()?.to_timestamp(time).ok()),
        }
    }
}

/// Parses an offset from UTC, such as `+02`, `+0200` or `-05:30`.
fn offset(word: &str) -> Option<Offset> {
    let digits = word.strip_prefix(['+', '-'])?.replacen(':', "", 1);
    let (hours, minutes) =
        digits.split_at_checked(2).filter(|(_, rest)| matches!(rest.len(), 0 | 2))?;
    let minutes = if minutes.is_empty() { 0 } else { number(minutes).filter(|&m: &i32| m < 60)? };
    let seconds = 60 * (60 * number::<i32>(hours)? + minutes);
    Offset::from_seconds(if word.starts_with('-') { -seconds } else { seconds }).ok()
}

/// Parses a time such as `14:30:05` or `5pm`. It must have a colon, `am` or `pm`, because a bare
/// `1430` could as well be a year.
fn time_of_day(word: &str) -> Option<Time> {
    let half = [("am", 0), ("pm", 12)]
        .into_iter()
        .find_map(|(suffix, hours)| Some((word.strip_suffix(suffix)?, hours)));
    let text = half.map_or(word, |(text, _)| text);
    let (hour, rest) = text.split_once(':').or(half.map(|_| (text, "00")))?;
    let mut hour: u8 = number(hour).filter(|_| hour.len() <= 2)?;
    if let Some((_, hours)) = half {
        hour = (1..=12).contains(&hour).then_some(hour % 12 + hours)?;
    }
    // Refuse an offset, as in `11:30+05:00`, which the parser below would accept and then ignore.
    rest.bytes().all(|byte| byte.is_ascii_digit() || b":.,".contains(&byte)).then_some(())?;
    format!("{hour:02}:{rest}").parse().ok()
}

/// `time` in nanoseconds since 1970. An earlier time gives 0, and one after 2262 gives `i64::MAX`.
pub fn nanos(time: Timestamp) -> u64 {
    time.as_nanosecond().clamp(0, i64::MAX.into()) as u64
}

/// Formats nanoseconds since 1970 as the name of an instant, such as
/// `2026-03-01T14:30:00.000000000Z`. The fraction always has nine digits, so names sort by time.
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
            ("Today", "2026-03-01T10:00:00Z"),
            ("today 9am", "2026-03-01T07:00:00Z"),
            ("yesterday", "2026-02-28T10:00:00Z"),
            ("tomorrow 9:00", "2026-03-02T07:00:00Z"),
            ("5pm", "2026-02-28T15:00:00Z"),
            ("4:08am", "2026-03-01T02:08:00Z"),
            ("12 AM", "2026-02-28T22:00:00Z"),
            ("yesterday 12:30 pm", "2026-02-28T10:30:00Z"),
            ("2026/02/22 04:08", "2026-02-22T02:08:00Z"),
            ("2026/2/3", "2026-02-02T22:00:00Z"),
            ("2026-02-27T14:30", "2026-02-27T12:30:00Z"),
            ("2026-02-27 14:30:00.123456789 +0530", "2026-02-27T09:00:00.123456789Z"),
            ("@1766376000", "2025-12-22T04:00:00Z"),
            ("@1766376000.25", "2025-12-22T04:00:00.25Z"),
            ("2 hours ago", "2026-03-01T08:00:00Z"),
            ("1 Day AGO", "2026-02-28T10:00:00Z"),
            ("1H", "2026-03-01T09:00:00Z"),
            ("30D", "2026-01-30T10:00:00Z"),
            ("1M", "2026-01-29T23:26:24Z"),
            ("Fri Feb 27 14:30:05 UTC 2026", "2026-02-27T14:30:05Z"),
            ("Tue Feb  3 02:30:05 PM EST 2026", "2026-02-03T19:30:05Z"),
            ("Fri 27 Feb 2026 02:30:05 PM +02", "2026-02-27T12:30:05Z"),
            ("Fri, 27 Feb 2026 14:30:05 -0100", "2026-02-27T15:30:05Z"),
            ("Fri Feb 27 14:30:05 2026 +0100", "2026-02-27T13:30:05Z"),
            ("February 27, 2026 5pm", "2026-02-27T15:00:00Z"),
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
            "soon",
            "13pm",
            "0am",
            "5pm 6pm",
            "@",
            "@-1",
            "@99999999999999999999",
            "Feb 27",
            "Mon Feb 27 14:30:05 UTC 2026",
            "Fri Feb 27 14:30:05 IST 2026",
            "2026-02-27 soon",
            "202\u{e9}-02-27",
        ] {
            assert!(parse(text.as_bytes(), &now).is_err(), "{text}");
        }
        assert_eq!(name(1_000_000_000), "1970-01-01T00:00:01.000000000Z");
    }

    #[test]
    fn the_local_zone_is_known_by_its_abbreviations() {
        let zone = TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
        let now = "2026-12-01T10:00:00Z".parse::<Timestamp>().unwrap().to_zoned_datetime(zone);
        for (text, meant) in [
            ("Sun Oct 25 02:30:00 CEST 2026", "2026-10-25T00:30:00Z"),
            ("Sun Oct 25 02:30:00 CET 2026", "2026-10-25T01:30:00Z"),
        ] {
            assert_eq!(parse(text.as_bytes(), &now), Ok(meant.parse().unwrap()), "{text}");
        }
    }
}
