//! Durations and sizes as flags take them.

use std::time::Duration;

const TIME_UNITS: [(&str, f64); 7] =
    [("ms", 0.001), ("s", 1.0), ("", 1.0), ("m", 60.0), ("min", 60.0), ("h", 3600.0), ("d", 86_400.0)];
const LONGEST: Duration = Duration::from_secs(3650 * 86_400);
const SHORTEST_INTERVAL: Duration = Duration::from_millis(100);

fn split(text: &str) -> Option<(f64, &str)> {
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    Some((number.parse().ok()?, unit.trim_start()))
}

pub fn duration(text: &str) -> Result<Duration, String> {
    let seconds =
        split(text).and_then(|(number, unit)| Some(number * TIME_UNITS.iter().find(|known| known.0 == unit)?.1));
    let seconds = seconds.ok_or("write a number and a unit, such as 500ms, 30s, 5m, 2h or 1d")?;
    Duration::try_from_secs_f64(seconds).ok().filter(|time| *time <= LONGEST).ok_or("the most is 3650d".into())
}

/// A duration between repeats.
pub fn interval(text: &str) -> Result<Duration, String> {
    Some(duration(text)?).filter(|time| *time >= SHORTEST_INTERVAL).ok_or("the least is 100ms".into())
}

pub fn size(text: &str) -> Result<u64, String> {
    let bytes = split(text).and_then(|(number, unit)| {
        let unit = unit.to_ascii_uppercase();
        let prefix =
            unit.strip_suffix("IB").filter(|prefix| !prefix.is_empty()).or(unit.strip_suffix('B')).unwrap_or(&unit);
        Some(number * 1024_f64.powi(["", "K", "M", "G", "T"].iter().position(|known| *known == prefix)? as i32))
    });
    let bytes = bytes.ok_or("write a number and a unit, such as 512K, 64M or 2G")?;
    (1.0..=2_f64.powi(47)).contains(&bytes).then_some(bytes as u64).ok_or("it must be from 1 byte to 128T".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations() {
        for (text, millis) in
            [("250ms", 250), ("1.5s", 1500), ("2", 2000), ("5m", 300_000), ("1 h", 3_600_000), ("0", 0)]
        {
            assert_eq!(duration(text), Ok(Duration::from_millis(millis)), "{text}");
        }
        for text in ["", "s", "-1s", "1x", "1..2s", "NaN", "1e9s", "99999999999999999999999d"] {
            assert!(duration(text).is_err(), "{text}");
        }
        assert!(interval("0s").is_err());
    }

    #[test]
    fn sizes() {
        for (text, bytes) in [("4096", 4096), ("64k", 65_536), ("1.5M", 3 << 19), ("2GiB", 2 << 30), ("1MB", 1 << 20)] {
            assert_eq!(size(text), Ok(bytes), "{text}");
        }
        for text in ["", "0", "-1", "1X", "1iB", "999999T"] {
            assert!(size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn any_text_is_refused_or_within_the_limits() {
        heapwarden_fuzz::fuzz(20_000, |random| {
            let text = heapwarden_fuzz::mutate(random, b"1.5 m", &["ms", "d", "GiB", "T", ".", "é"]);
            let text = String::from_utf8_lossy(&text);
            assert!(duration(&text).ok().is_none_or(|time| time <= LONGEST), "{text}");
            assert!(size(&text).ok().is_none_or(|bytes| (1..=1 << 47).contains(&bytes)), "{text}");
        });
    }
}
