//! What this machine and a given program allow, and how to get more.

pub mod kernel;
pub mod program;
pub mod trial;

use heapwarden_report::text::escape;

#[derive(Clone, Copy, PartialEq)]
pub enum Health {
    Good,
    /// Heapwarden works, and finds or says less.
    Limited,
    /// Nothing is watched.
    Blocked,
}

pub struct Check {
    pub health: Health,
    subject: &'static str,
    state: String,
    advice: Option<String>,
}

impl Check {
    fn good(subject: &'static str, state: impl Into<String>) -> Self {
        Self { health: Health::Good, subject, state: state.into(), advice: None }
    }

    fn limited(subject: &'static str, state: impl Into<String>, advice: impl Into<String>) -> Self {
        Self { health: Health::Limited, subject, state: state.into(), advice: Some(advice.into()) }
    }

    fn blocked(subject: &'static str, state: impl Into<String>, advice: impl Into<String>) -> Self {
        Self { health: Health::Blocked, ..Self::limited(subject, state, advice) }
    }

    pub fn table(title: &str, checks: &[Self]) -> String {
        let mut text = format!("{}\n", escape(title));
        for check in checks {
            let health = match check.health {
                Health::Good => "ok",
                Health::Limited => "limited",
                Health::Blocked => "BLOCKED",
            };
            text += &format!("  {health:<8} {:<14} {}\n", check.subject, escape(&check.state));
            text.extend(check.advice.iter().map(|advice| format!("{:26}fix: {}\n", "", escape(advice))));
        }
        text
    }
}
