//! Parses and formats the retention policy, as `--history` spells it: `off`, or INTERVAL:AGE pairs.
//! For example, `all:1h,1m:1d` keeps every instant for an hour, and one a minute for a day.

use anyhow::{Context, ensure};
use granta_store::history::{RetentionPolicy, RetentionTier};
use granta_wire::control::parse_lifetime;
use std::time::Duration;

/// Parses the value of `--history`.
pub(crate) fn parse(text: &str) -> anyhow::Result<RetentionPolicy> {
    if text.trim() == "off" {
        return Ok(RetentionPolicy::OFF);
    }
    let tier = |text: &str| {
        let (grain, reach) = text.split_once(':').with_context(|| {
            format!("{text:?} is neither `off` nor INTERVAL:AGE, such as all:1h or 1d:30d")
        })?;
        let grain =
            if grain.trim() == "all" { Duration::ZERO } else { parse_lifetime(grain.trim())? };
        let reach =
            if reach.trim() == "forever" { Duration::MAX } else { parse_lifetime(reach.trim())? };
        ensure!(
            grain <= reach,
            "in {text:?} the interval is longer than the age; write INTERVAL:AGE, such as 1h:7d"
        );
        Ok(RetentionTier { grain, reach })
    };
    Ok(RetentionPolicy::new(&text.split(',').map(tier).collect::<anyhow::Result<Vec<_>>>()?)?)
}

/// Spells a policy so that [`parse`] reads it back.
pub(crate) fn format(policy: &RetentionPolicy) -> String {
    let spell = |duration: Duration| match duration {
        Duration::ZERO => "all".into(),
        Duration::MAX => "forever".into(),
        _ if duration.as_secs().is_multiple_of(86_400) && duration.subsec_nanos() == 0 => {
            format!("{}d", duration.as_secs() / 86_400)
        }
        _ => humantime::format_duration(duration).to_string().replace(' ', ""),
    };
    let tiers: Vec<_> =
        policy.tiers().map(|tier| format!("{}:{}", spell(tier.grain), spell(tier.reach))).collect();
    if tiers.is_empty() { "off".into() } else { tiers.join(",") }
}
