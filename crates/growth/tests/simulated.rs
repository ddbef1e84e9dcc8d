//! Services on a simulated clock.

use std::f64::consts::TAU;

use heapwarden_fuzz::{Rng, fuzz};
use heapwarden_growth::{History, Threshold, Trend, trend};

const KIB: f64 = 1024.0;
const MIB: f64 = KIB * KIB;
const HOUR: f64 = 3600.0;
const DAY: f64 = 24.0 * HOUR;
const LEAST_RISE: f64 = 16.0 * KIB;

#[derive(Default)]
struct Service {
    history: History<()>,
    now: f64,
}

impl Service {
    fn run(&mut self, until: f64, interval: f64, mut size: impl FnMut(f64) -> f64) -> Option<Trend> {
        while self.now + interval <= until {
            self.now += interval;
            self.history.record(self.now, [((), size(self.now) as u64)]);
        }
        trend(&self.history.spans(&()), Threshold::of(LEAST_RISE))
    }
}

/// The verdict at each second from the first minute to the fifth.
fn verdicts(mut size: impl FnMut(f64) -> f64) -> impl Iterator<Item = (u32, Option<Trend>)> {
    let mut service = Service::default();
    (60..300).map(move |second| (second, service.run(second.into(), 0.5, &mut size)))
}

#[track_caller]
fn assert_rate(trend: Option<Trend>, per_second: f64, context: impl std::fmt::Debug) {
    let share = trend.map(|trend| trend.per_second / per_second);
    assert!(share.is_some_and(|share| (0.6..1.6).contains(&share)), "{share:?} of the true rate, for {context:?}");
}

fn between(random: &mut Rng, low: f64, high: f64) -> f64 {
    low + random.f64() * (high - low)
}

#[test]
fn a_leak_shows_within_a_minute_whatever_else_its_site_holds() {
    fuzz(30, |random| {
        let (rate, start_up) = (between(random, 2.0, 500.0) * KIB, between(random, 0.0, 25.0));
        let (step, period) = (rate * between(random, 0.02, 5.0), between(random, 2.0, 12.0));
        let leak = |t: f64| (rate * t / step).floor() * step;
        let shapes: [(&str, &mut dyn FnMut(f64) -> f64); 6] = [
            ("alone", &mut |t| leak(t)),
            ("after start-up", &mut |t| leak(t) + 20.0 * MIB * (t / start_up).min(1.0)),
            ("after scratch space", &mut |t| leak(t) + if t < start_up { 900.0 * MIB } else { 0.0 }),
            ("seen twice or not at all", &mut |t| {
                leak(t) * if t % 29.0 < 1.0 { 2.0 } else { f64::from(t % 58.0 != 45.5) }
            }),
            ("under a batch", &mut |t| rate * t + 2.0 * rate * (t % period)),
            ("under requests in flight", &mut |t| leak(t) + 5.0 * rate * random.f64()),
        ];
        for (name, size) in shapes {
            verdicts(size).for_each(|(second, trend)| assert_rate(trend, rate, (name, second)));
        }
    });
}

#[test]
fn what_is_flat_has_filled_or_is_flushed_is_no_growth() {
    fuzz(30, |random| {
        let (size, filling, period) =
            (between(random, 0.1, 500.0) * MIB, between(random, 1.0, 40.0), between(random, 2.0, 45.0));
        let shapes: [(&str, &mut dyn FnMut(f64) -> f64); 7] = [
            ("flat", &mut |_| size),
            ("filled", &mut |t| size * (t / filling).min(1.0)),
            ("filled ever more slowly", &mut |t| size * (1.0 - (-t / (filling / 2.0)).exp())),
            ("one step", &mut |t| if t < 50.0 + filling { size } else { 2.0 * size }),
            ("flushed", &mut |t| size * (t % period) / period),
            ("shrinking", &mut |t| size / t),
            ("noise", &mut |_| size + MIB * random.f64()),
        ];
        for (name, size) in shapes {
            verdicts(size).for_each(|(second, trend)| assert_eq!(trend, None, "{name} at {second} s"));
        }
    });
}

#[test]
fn a_leak_shows_under_a_load_that_comes_and_goes() {
    let mut held = 0.0;
    let size = |t: f64| {
        held += if (25.0..45.0).contains(&t) { 5.0 * KIB } else { 50.0 * KIB };
        held
    };
    assert!(Service::default().run(60.0, 0.5, size).is_some());
}

#[test]
fn a_leak_that_begins_after_a_week_shows_within_a_minute_and_is_gone_when_it_stops() {
    let mut service = Service::default();
    let size = |t: f64| 50.0 * MIB + 100.0 * KIB * (t - 7.0 * DAY).clamp(0.0, 600.0);
    assert_eq!(service.run(7.0 * DAY, 60.0, size), None);
    assert_rate(service.run(7.0 * DAY + 60.0, 2.0, size), 100.0 * KIB, "a minute later");
    assert_eq!(service.run(7.0 * DAY + 900.0, 2.0, size), None);
}

fn daily_swing(t: f64, phase: f64) -> f64 {
    100.0 * MIB + 250.0 * MIB * (1.0 + (TAU * (t / DAY + phase)).sin())
}

#[test]
fn a_mebibyte_an_hour_under_a_daily_swing_of_500_is_found_within_three_days() {
    fuzz(24, |random| {
        let (phase, mut service) = (random.f64(), Service::default());
        let mut size = |t: f64| daily_swing(t, phase) + MIB * t / HOUR + MIB * random.f64();
        for hour in 72..10 * 24 {
            assert_rate(service.run(f64::from(hour) * HOUR, 60.0, &mut size), MIB / HOUR, (phase, hour));
        }
    });
}

#[test]
fn a_daily_swing_alone_is_no_growth_once_it_has_come_down() {
    fuzz(24, |random| {
        let (phase, mut service) = (random.f64(), Service::default());
        let mut size = |t: f64| daily_swing(t, phase) + MIB * random.f64();
        for hour in 48..10 * 24 {
            assert_eq!(service.run(f64::from(hour) * HOUR, 60.0, &mut size), None, "at hour {hour} of phase {phase}");
        }
    });
}

#[test]
fn thirty_days_take_a_few_hundred_spans_and_keep_their_extremes() {
    let mut service = Service::default();
    service.run(30.0 * DAY, 2.0, |t| if (DAY..DAY + 10.0).contains(&t) { 7.0 } else { 1000.0 });
    let spans = service.history.spans(&());
    assert!(spans.len() < 400, "{} spans", spans.len());
    assert_eq!((spans[0].start, spans.iter().map(|span| span.low).fold(f64::MAX, f64::min)), (2.0, 7.0));
}
