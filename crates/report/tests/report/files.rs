use std::fs::{self, File};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;

use heapwarden_report::{MAX_REPORT_BYTES, Report, check_writable, report_path, write_atomically};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{leak, report};

#[test]
fn unknown_fields_and_kinds_survive_a_round_trip() {
    let original = json!({"format": 1, "later": [1], "findings": [{
        "kind": "race", "count": 1, "bytes": 0, "later": {"a": null}, "detected_by": "oracle",
        "access": {"type": "swap", "later": 2}, "block": {"size": 24, "later": 3},
        "stacks": {"at": [{"function": "f", "later": 4.5}], "later": [{"line": 1}]},
    }]});
    let report = Report::from_json(original.to_string().as_bytes()).unwrap();
    assert_eq!(serde_json::from_str::<Value>(&report.to_json()).unwrap(), original);
}

#[test]
fn a_report_saved_by_windows_reads_the_same() {
    let original = report([leak("größe:1", 8)]);
    let text = format!("\u{feff}{}", original.to_json().replace('\n', "\r\n"));
    for bytes in [text.as_bytes().to_vec(), text.encode_utf16().flat_map(u16::to_le_bytes).collect()] {
        assert_eq!(Report::from_json(&bytes).unwrap(), original);
    }
}

#[test]
fn a_bad_file_is_named_with_the_cause() {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("bad.json");
    let assert_refused = |cause: &str| {
        let error = Report::load(&path).unwrap_err().to_string();
        assert!(error.contains("bad.json") && error.contains(cause), "{error}");
    };
    assert_refused("No such file");
    let deep = format!(r#"{{"format": 1, "findings": [], "x": {}}}"#, "[".repeat(100_000));
    for (text, cause) in [
        ("", "empty"),
        (r#"{"format": 1, "findings": [{"ki"#, "truncated"),
        (&deep, "nested too deeply"),
        (r#"{"format": 2, "findings": []}"#, "upgrade"),
        (r#"{"findings": {"new": "shape"}, "format": 2}"#, "upgrade"),
        (r#"{"format": 1}"#, "findings"),
        ("error[leak]: text", "not a report"),
    ] {
        fs::write(&path, text).unwrap();
        assert_refused(cause);
    }
    fs::write(&path, b"{\n\"host\": \"caf\xe9\"}").unwrap();
    assert_refused("line 2 is not UTF-8");
    File::create(&path).unwrap().set_len(MAX_REPORT_BYTES + 1).unwrap();
    assert_refused("too large");
}

#[test]
fn a_file_is_replaced_whole_and_keeps_its_links_and_mode() {
    let folder = TempDir::new().unwrap();
    let (file, link) = (folder.path().join("file"), folder.path().join("link"));
    fs::write(&file, "old").unwrap();
    fs::set_permissions(&file, PermissionsExt::from_mode(0o600)).unwrap();
    symlink(&file, &link).unwrap();
    let reader = File::open(&file).unwrap();
    check_writable(&link).unwrap();
    write_atomically(&link, b"new").unwrap();
    assert_eq!(std::io::read_to_string(reader).unwrap(), "old", "a reader never sees a file change");
    assert_eq!((fs::read_to_string(&file).unwrap(), link.is_symlink()), ("new".to_owned(), true));
    assert_eq!(fs::metadata(&file).unwrap().permissions().mode() & 0o777, 0o600);
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 2);
    assert!(check_writable(folder.path()).is_err() && check_writable(&folder.path().join("no/file")).is_err());
}

#[test]
fn names_expand_and_never_collide_in_a_directory() {
    assert_eq!(report_path(Path::new("%n-%p-100%%-%x%"), "/bin/my app", 7), Path::new("my_app-7-100%-%x%"));
    let folder = TempDir::new().unwrap();
    let directory = folder.path().join("new/");
    let (first, second) = (report_path(&directory, "app", 1), report_path(&directory, "app", 1));
    assert!(first != second && first.parent() == Some(&directory) && directory.is_dir());
}
