//! From a command line to configurations.

use heapwarden_model::{Design, plan};

use crate::traces::words;

#[test]
fn sweeps_multiply_within_the_design_that_has_the_key() {
    let sweeps = words("threads=1,7 l2-size=512k,2M");
    let all = plan(&Design::ALL, &words("merging=off"), &sweeps, &words("filter=off,ipc=1")).unwrap();
    let names: Vec<_> = all.iter().map(|it| format!("{} {}", it.design, it.varied.join(" "))).collect();
    assert_eq!(names.len(), 6);
    assert_eq!(names[0], "HeapMon filter=off ipc=1 l2-size=512K");
    assert_eq!(names[5], "Pesticide threads=7 l2-size=2M");
    assert!(all[5].values().contains(&("merging", "off".to_owned())));
}

#[test]
fn a_bad_setting_is_refused_with_the_fix() {
    for (set, advice) in [
        ("vfc=1", "similar: vfc-size"),
        ("filter", "KEY=VALUE"),
        ("filter=maybe", "on or off"),
        ("l1-ways=0", "from 1 to 64"),
        ("l2-size=99999999999999999999G", "from 32 to 64M"),
        ("l1-size=24K", "try l1-size=16384"),
        ("vfc-size=3", "try vfc-size=16"),
        ("line-size=48", "such as 64"),
        ("threads=3", "other design"),
    ] {
        let error = plan(&[Design::HeapMon], &words(set), &[], &[]).unwrap_err().to_string();
        assert!(error.contains(advice), "{set}: {error}");
    }
    let refusal = |sets, variants| plan(&Design::ALL, &words(sets), &[], &words(variants)).unwrap_err().to_string();
    assert!(refusal("", "threads=1,threads=7").contains("twice"));
    assert!(refusal("issue-width=1", "").contains("lower ipc"));
    let values = "1,2,3,4,5,6";
    let sweeps = words(&format!("ipc={values} threads={values} job-queue={values}"));
    assert!(plan(&Design::ALL, &[], &sweeps, &[]).unwrap_err().to_string().contains("sweep fewer"));
}

#[test]
fn any_setting_is_refused_or_gives_something_to_model() {
    heapwarden_fuzz::fuzz(5000, |random| {
        let tokens = ["=", ",", "k", "G", "é", "off", "threads", "l2-size", "ipc"];
        let mut words = ["merging=off", "l2-size=512k,2M", "filter=off,ipc=1"].map(|text| vec![text.to_owned()]);
        let word = &mut words[random.usize(..3)][0];
        *word = String::from_utf8_lossy(&heapwarden_fuzz::mutate(random, word.as_bytes(), &tokens)).into_owned();
        assert!(
            plan(&Design::ALL, &words[0], &words[1], &words[2]).ok().is_none_or(|all| !all.is_empty()),
            "{words:?}"
        );
    });
}
