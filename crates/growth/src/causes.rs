//! Which sites are one cause: a map's nodes, its strings and its bucket array, under the line that inserts.

use std::collections::{HashMap, HashSet};

use heapwarden_report::Frame;

/// Two sites that gain blocks at rates within this ratio are taken to gain them together.
const SAME_RATE: f64 = 1.2;

pub struct Site<'a> {
    pub stack: &'a [Frame],
    /// How many blocks it gains a second, if it grows.
    pub growth: Option<f64>,
    /// It surely does not grow. Of some sites neither can be said yet.
    pub is_flat: bool,
}

#[derive(Debug, PartialEq)]
pub struct Cause {
    /// Indices of sites.
    pub members: Vec<usize>,
    /// The member and the index in its stack of the frame that the cause is named after.
    pub named_after: (usize, usize),
}

/// A function, with a line or else an address in it.
type Place<'a> = (Function<'a>, u64);
type Function<'a> = (Option<&'a str>, Option<&'a str>, Option<u64>);

fn place(frame: &Frame) -> Place<'_> {
    let home = frame.file.as_deref().or(frame.module.as_deref());
    let function = (home, frame.function.as_deref(), frame.offset.filter(|_| frame.function.is_none()));
    (function, frame.line.map(u64::from).or(frame.offset).unwrap_or(0))
}

/// Puts each site in one cause. Give it the sites that are flat too: they show which functions are mere wrappers.
pub fn fold(sites: &[Site]) -> Vec<Cause> {
    let own: Vec<Vec<usize>> = sites.iter().map(|site| Frame::all_of_user(site.stack)).collect();
    let places = |site: usize| own[site].iter().map(move |&index| place(&sites[site].stack[index]));
    // The tree of callers, from the innermost place outwards. Each site has a path of nodes in it.
    let mut nodes = HashMap::<(usize, Place), usize>::new();
    let mut path = |site| -> Vec<usize> {
        let step = |callee: &mut usize, place| {
            let fresh = nodes.len() + 1;
            *callee = *nodes.entry((*callee, place)).or_insert(fresh);
            Some(*callee)
        };
        places(site).scan(0, step).collect()
    };
    let paths: Vec<Vec<usize>> = (0..sites.len()).map(&mut path).collect();
    let paths_of = |wanted: fn(&Site) -> bool| sites.iter().zip(&paths).filter(move |it| wanted(it.0)).map(|it| it.1);
    let grows: HashSet<&usize> = paths_of(|site| site.growth.is_some()).flatten().collect();
    // A place whose callers fare differently allocates on behalf of each, as `xmalloc` does. So does all below it.
    let calls = paths_of(|site| site.is_flat).flat_map(|path| path.windows(2));
    let wrappers: HashSet<usize> =
        calls.filter(|call| grows.contains(&call[0]) && !grows.contains(&call[1])).map(|call| call[0]).collect();
    let mut causes: Vec<(Option<Place>, Cause)> = Vec::new();
    let mut by_place = HashMap::new();
    for (site, own) in own.iter().enumerate() {
        let callees = &paths[site][..own.len().saturating_sub(1)];
        let position = callees.iter().rposition(|node| wrappers.contains(node)).map_or(0, |wrapper| wrapper + 1);
        let key = places(site).nth(position);
        let index = *by_place.entry(key).or_insert_with(|| {
            let named_after = (site, own.get(position).copied().unwrap_or(0));
            causes.push((key, Cause { members: Vec::new(), named_after }));
            causes.len() - 1
        });
        causes[index].1.members.push(site);
    }

    let rates = |cause: &Cause| Vec::from_iter(cause.members.iter().filter_map(|&site| sites[site].growth));
    let (mut growing, flat): (Vec<_>, Vec<_>) = causes.into_iter().partition(|(_, cause)| !rates(cause).is_empty());
    let belongs_under = |inner: &Cause, (key, outer): &(Option<Place>, Cause)| {
        let Some((function, line)) = *key else { return false };
        let in_step = rates(inner).iter().any(|&a| rates(outer).iter().any(|&b| a.max(b) <= SAME_RATE * a.min(b)));
        let mut stacks = inner.members.iter().filter(|&&site| sites[site].growth.is_some());
        stacks.all(|&site| places(site).any(|place| place.0 == function && (place.1 == line || in_step)))
    };
    for inner in (0..growing.len()).rev() {
        let is_outer = |&outer: &usize| outer != inner && belongs_under(&growing[inner].1, &growing[outer]);
        if let Some(outer) = (0..growing.len()).find(is_outer) {
            let members = std::mem::take(&mut growing[inner].1.members);
            growing[outer].1.members.extend(members);
            growing.remove(inner);
        }
    }
    growing.into_iter().chain(flat).map(|(_, cause)| cause).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each site is a stack such as `xmalloc:3 parse:12`, and its rate. Returns the causes that grow, with their names.
    fn causes(sites: &[(&str, Option<f64>)]) -> Vec<(String, Vec<usize>)> {
        let frame = |word: &str| {
            let (function, line) = word.rsplit_once(':').unwrap();
            let file = if function.starts_with("std::") { "/usr/include/c++/12/map" } else { "a.cpp" };
            Frame {
                function: Some(function.into()),
                file: Some(file.into()),
                line: line.parse().ok(),
                ..Frame::default()
            }
        };
        let stacks: Vec<Vec<Frame>> =
            sites.iter().map(|(stack, _)| stack.split_whitespace().map(frame).collect()).collect();
        let sites: Vec<Site> = stacks
            .iter()
            .zip(sites)
            .map(|(stack, &(_, growth))| Site { stack, growth, is_flat: growth.is_none() })
            .collect();
        let named = |Cause { mut members, named_after: (site, frame) }| {
            members.sort();
            (stacks[site].get(frame).map(Frame::name).unwrap_or_default(), members)
        };
        let grows = |cause: &Cause| cause.members.iter().any(|&site| sites[site].growth.is_some());
        fold(&sites).into_iter().filter(grows).map(named).collect()
    }

    #[test]
    fn nodes_values_and_buckets_are_one_cause_and_a_wrappers_other_callers_are_not() {
        let sites = [
            ("std::node:1 remember:8 main:2", Some(50.0)),
            ("xmalloc:3 remember:8 main:2", Some(100.0)),
            ("std::rehash:1 remember:8 main:2", None),
            ("xmalloc:3 load:5 main:1", None),
            ("xmalloc:3 audit:6 main:3", Some(50.0)),
        ];
        assert_eq!(causes(&sites), [("remember".into(), vec![0, 1, 2]), ("audit".into(), vec![4])]);
    }

    #[test]
    fn a_callee_joins_the_line_that_calls_it_and_another_line_only_when_they_grow_in_step() {
        for (stack, rate, rows) in [("copy:1 add:8", 7.0, 1), ("copy:1 add:9", 50.0, 1), ("copy:1 add:9", 7.0, 2)] {
            assert_eq!(causes(&[(stack, Some(rate)), ("add:8", Some(50.0))]).len(), rows, "{stack} at {rate}");
        }
    }

    #[test]
    fn a_chain_of_wrappers_is_one_wrapper() {
        let sites = [("refill:1 take:2 add:8 main:1", Some(5.0)), ("refill:1 take:2 load:5 main:2", None)];
        assert_eq!(causes(&sites), [("add".into(), vec![0])]);
    }

    #[test]
    fn a_line_that_grows_for_every_caller_is_one_cause() {
        let sites = [("add:8 get:1", Some(5.0)), ("add:8 put:2", Some(50.0)), ("std::rehash:1 add:8 put:2", None)];
        assert_eq!(causes(&sites), [("add".into(), vec![0, 1, 2])]);
    }

    #[test]
    fn a_site_without_a_stack_is_a_cause_of_its_own() {
        assert_eq!(causes(&[("", Some(1.0)), ("add:8", Some(1.0))]), [("".into(), vec![0]), ("add".into(), vec![1])]);
    }
}
