//! Reads and writes the retention policy, as `--history` spells it: `off`, or GRAIN:AGE pairs. For
//! example, `all:1h,1m:1d` keeps every instant for an hour, and one a minute for a day.

use anyhow::{Context, ensure};
use granta_store::history::{RetentionPolicy, RetentionTier};
use granta_wire::control::parse_lifetime;
use std::time::Duration;

pub(crate) fn parse(text: &str) -> anyhow::Result<RetentionPolicy> {
    if text.trim() == "off" {
        return Ok(RetentionPolicy::OFF);
    }
    let tier = |text: &str| {
        let (grain, reach) = text.split_once(':').with_context(|| {
            format!("{text:?} is not GRAIN:AGE, such as all:1h or 1d:30d; nor is it `off`")
        })?;
        let grain =
            if grain.trim() == "all" { Duration::ZERO } else { parse_lifetime(grain.trim())? };
        let reach =
            if reach.trim() == "forever" { Duration::MAX } else { parse_lifetime(reach.trim())? };
        ensure!(
            grain <= reach,
            "in {text:?} the grain is longer than the age; the grain comes first"
        );
        Ok(RetentionTier { grain, reach })
    };
    Ok(RetentionPolicy::new(&text.split(',').map(tier).collect::<anyhow::Result<Vec<_>>>()?)?)
}

pub(crate) fn format(policy: &RetentionPolicy) -> String {
    let word = |duration: Duration| match duration {
        Duration::ZERO => "all".into(),
        Duration::MAX => "forever".into(),
        _ if duration.as_secs().is_multiple_of(86_400) && duration.subsec_nanos() == 0 => {
            format!("{}d", duration.as_secs() / 86_400)
        }
        _ => humantime::format_duration(duration).to_string().replace(' ', ""),
    };
    let tiers: Vec<_> =
        policy.tiers().map(|tier| format!("{}:{}", word(tier.grain), word(tier.reach))).collect();
    if tiers.is_empty() { "off".into() } else { tiers.join(",") }
}
