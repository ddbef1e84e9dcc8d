//! The settings of both designs, and how a command line turns into configurations to model.

mod keys;
mod values;

use std::fmt;
use std::str::FromStr;

use keys::KEYS;
pub(crate) use keys::Settings;
pub use keys::describe_keys;
pub use values::parse_count;
pub(crate) use values::{Lock, Mode};

const MOST_CONFIGURATIONS: usize = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Design {
    HeapMon,
    Pesticide,
}

impl Design {
    pub const ALL: [Design; 2] = [Design::HeapMon, Design::Pesticide];

    /// The name on the command line and in JSON.
    pub fn id(self) -> &'static str {
        ["heapmon", "pesticide"][self as usize]
    }
}

impl fmt::Display for Design {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(["HeapMon", "Pesticide"][*self as usize])
    }
}

impl FromStr for Design {
    type Err = SettingError;

    fn from_str(name: &str) -> Result<Self, SettingError> {
        let known = Design::ALL.into_iter().find(|design| design.id() == name);
        known.ok_or_else(|| SettingError(format!("unknown design {name:?}; use heapmon or pesticide")))
    }
}

#[derive(Debug, PartialEq, Eq)]
pub struct SettingError(String);

impl fmt::Display for SettingError {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for SettingError {}

/// One design with all its settings.
#[derive(Clone, Debug)]
pub struct Configuration {
    pub design: Design,
    /// The settings that tell it from the design's other configurations, as `KEY=VALUE`.
    pub varied: Vec<String>,
    pub(crate) settings: Settings,
}

impl Configuration {
    pub(crate) fn of(design: Design) -> Self {
        Self { design, varied: Vec::new(), settings: Settings::of(design) }
    }

    /// Every key of the design with its value.
    pub fn values(&self) -> Vec<(&'static str, String)> {
        let own = KEYS.iter().filter(|key| key.applies_to(self.design));
        own.map(|key| (key.name, (key.show)(&self.settings))).collect()
    }

    fn varying(&self, assignments: &[Assignment]) -> Result<Self, SettingError> {
        let mut next = self.clone();
        for assignment in assignments {
            assignment.apply(&mut next.settings)?;
            next.varied.push(format!("{}={}", assignment.key.name, (assignment.key.show)(&next.settings)));
        }
        Ok(next)
    }
}

#[derive(Clone, Copy)]
struct Assignment<'a> {
    key: &'static keys::Key,
    value: &'a str,
}

impl<'a> Assignment<'a> {
    fn parse(text: &'a str, designs: &[Design]) -> Result<Self, SettingError> {
        let Some((name, value)) = text.split_once('=') else {
            return Err(SettingError(format!("{text:?} has no value; write KEY=VALUE")));
        };
        let Some(key) = KEYS.iter().find(|key| key.name == name) else {
            let close = KEYS.iter().map(|key| key.name).filter(|key| name.split(['-', '_']).any(|w| key.contains(w)));
            let close = close.take(4).collect::<Vec<_>>().join(", ");
            let hint = if close.is_empty() { close } else { format!(" (similar: {close})") };
            return Err(SettingError(format!("unknown key {name:?}{hint}; `heapwarden model --keys` lists them all")));
        };
        if !designs.iter().any(|&design| key.applies_to(design)) {
            return Err(SettingError(format!("{name} belongs to the other design; change or drop --design")));
        }
        Ok(Self { key, value })
    }

    fn apply(&self, settings: &mut Settings) -> Result<(), SettingError> {
        (self.key.set)(settings, self.value)
            .map_err(|wanted| SettingError(format!("{} cannot be {:?}; use {wanted}", self.key.name, self.value)))
    }
}

/// Lists the configurations to model. Each of `sets` (`KEY=VALUE`) holds for all of them. Each of `variants`
/// (`KEY=VALUE,KEY=VALUE`) is one alternative, and each of `sweeps` (`KEY=A,B,C`) multiplies the alternatives.
pub fn plan(
    designs: &[Design],
    sets: &[String],
    sweeps: &[String],
    variants: &[String],
) -> Result<Vec<Configuration>, SettingError> {
    let parse = |text| Assignment::parse(text, designs);
    let sets = sets.iter().map(|text| parse(text.as_str())).collect::<Result<Vec<_>, _>>()?;
    let mut axes: Vec<Vec<Vec<Assignment>>> = vec![Vec::new()];
    for text in variants {
        let variant = text.split(',').map(parse).collect::<Result<Vec<_>, _>>()?;
        if !designs.iter().any(|&design| all_apply(&variant, design)) {
            return Err(SettingError(format!("the variant {text:?} mixes keys of both designs; split it in two")));
        }
        if (1..variant.len()).any(|end| variant[..end].iter().any(|it| it.key.name == variant[end].key.name)) {
            return Err(SettingError(format!("the variant {text:?} sets a key twice; use --sweep for several values")));
        }
        axes[0].push(variant);
    }
    for text in sweeps {
        let Assignment { key, value } = parse(text)?;
        if axes.iter().flatten().flatten().any(|earlier| earlier.key.name == key.name) {
            return Err(SettingError(format!("{} is varied twice; list all its values in one --sweep", key.name)));
        }
        axes.push(value.split(',').map(|value| vec![Assignment { key, value }]).collect());
    }

    let mut all = Vec::new();
    for &design in designs {
        let mut base = Configuration::of(design);
        sets.iter().filter(|set| set.key.applies_to(design)).try_for_each(|set| set.apply(&mut base.settings))?;
        let mut own = vec![base];
        for axis in &axes {
            let choices: Vec<_> = axis.iter().filter(|choice| all_apply(choice, design)).collect();
            if all.len() + own.len() * choices.len().max(1) > MOST_CONFIGURATIONS {
                return Err(SettingError(format!(
                    "more than {MOST_CONFIGURATIONS} configurations; sweep fewer values"
                )));
            }
            if !choices.is_empty() {
                let product = own.iter().flat_map(|base| choices.iter().map(|choice| base.varying(choice)));
                own = product.collect::<Result<_, _>>()?;
            }
        }
        own.iter().try_for_each(|configuration| check_shapes(design, &configuration.settings))?;
        all.append(&mut own);
    }
    Ok(all)
}

fn all_apply(assignments: &[Assignment], design: Design) -> bool {
    assignments.iter().all(|assignment| assignment.key.applies_to(design))
}

fn check_shapes(design: Design, settings: &Settings) -> Result<(), SettingError> {
    let Settings { ipc, issue_width, .. } = *settings;
    if design == Design::Pesticide && issue_width < ipc {
        return Err(SettingError(format!("issue-width={issue_width} cannot sustain ipc={ipc}; raise it or lower ipc")));
    }
    for (name, value) in [("line-size", settings.line_size), ("hash-block", settings.hash_block)] {
        if !value.is_power_of_two() {
            return Err(SettingError(format!("{name} must be a power of two, such as {}", value.next_power_of_two())));
        }
    }
    check_cache("l1", settings.l1_size, settings.l1_ways, settings.line_size)?;
    check_cache("l2", settings.l2_size, settings.l2_ways, settings.line_size)?;
    if settings.vfc_size > 0 {
        check_cache("vfc", settings.vfc_size, settings.vfc_ways, settings.filter_bytes_per_line())?;
    }
    Ok(())
}

fn check_cache(name: &str, size: u64, ways: u64, line: u64) -> Result<(), SettingError> {
    let set = ways * line;
    if size.is_multiple_of(set) && (size / set).is_power_of_two() {
        return Ok(());
    }
    Err(SettingError(format!(
        "impossible cache shape: {size} bytes in {ways} ways of {line}-byte lines do not make a power-of-two number \
         of sets; try {name}-size={}",
        set << (size / set).max(1).ilog2()
    )))
}
