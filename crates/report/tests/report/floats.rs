//! Rewriting a report leaves its numbers as they were.

use heapwarden_report::Report;

#[test]
fn a_stored_float_keeps_its_last_digit() {
    for step in 1..2000 {
        let (started, share) = (1_790_000_000.0 + f64::from(step) / 997.0, 1.0 / f64::from(step));
        let stored = Report { started: Some(started), model: Some(share.into()), ..Report::default() }.to_json();
        assert_eq!(Report::from_json(stored.as_bytes()).unwrap().to_json(), stored);
    }
}
