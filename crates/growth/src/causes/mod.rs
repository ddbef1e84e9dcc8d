//! Which sites are one cause: a map's nodes, its strings and its bucket array, under the line that inserts.

mod joining;
mod site;
#[cfg(test)]
mod tests;

use std::collections::{HashMap, HashSet};

use heapwarden_report::Frame;

use site::Cause;
pub use site::{Place, Site, place};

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
    let grows: HashSet<&usize> = paths_of(|site| site.rise.is_some()).flatten().collect();
    // A place whose callers fare differently allocates on behalf of each, as `xmalloc` does. So does all below it.
    let calls = paths_of(|site| site.is_flat).flat_map(|path| path.windows(2));
    let wrappers: HashSet<usize> =
        calls.filter(|call| grows.contains(&call[0]) && !grows.contains(&call[1])).map(|call| call[0]).collect();
    let mut causes: Vec<Cause> = Vec::new();
    let mut by_place = HashMap::new();
    for (site, own) in own.iter().enumerate() {
        let callees = &paths[site][..own.len().saturating_sub(1)];
        let position = callees.iter().rposition(|node| wrappers.contains(node)).map_or(0, |wrapper| wrapper + 1);
        let key = places(site).nth(position);
        let index = *by_place.entry(key).or_insert_with(|| {
            let named_after = (site, own.get(position).copied().unwrap_or(0));
            causes.push(Cause { members: Vec::new(), shown: usize::MAX, named_after });
            causes.len() - 1
        });
        causes[index].members.push(site);
    }
    let grows = |cause: &Cause| cause.members.iter().any(|&site| sites[site].rise.is_some());
    let (causes, flat) = causes.into_iter().partition(grows);
    joining::join(sites, &own, causes).chain(flat).collect()
}
