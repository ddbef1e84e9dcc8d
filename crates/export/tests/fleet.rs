//! Metrics and the OTLP exporter, against servers on loopback.

use std::collections::HashSet;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};

use heapwarden_export::metrics::Metrics;
use heapwarden_export::otlp::{Config, Exporter};
use heapwarden_export::server::{Server, parse_address};
use heapwarden_report::{Finding, Frame, Growth, Kind, Report};

fn leak(function: &str, bytes: u64) -> Finding {
    let mut finding = Finding { bytes, ..Finding::new(Kind::Leak) };
    finding.stacks.allocated = vec![Frame { function: Some(function.into()), ..Frame::default() }];
    finding
}

fn report(findings: impl IntoIterator<Item = Finding>) -> Report {
    Report { findings: findings.into_iter().collect(), ..Report::default() }
}

/// `variables` is `NAME=value` words, without the `OTEL_` in front.
fn config(variables: &str) -> Result<Option<Config>, String> {
    let pairs = || variables.split(' ').filter_map(|word| word.split_once('='));
    Config::from_variables(|wanted| pairs().find(|(name, _)| wanted == format!("OTEL_{name}")).map(|(_, v)| v.into()))
}

fn exporter_to(collector: &TcpListener) -> Exporter {
    let variables = format!("EXPORTER_OTLP_ENDPOINT=http://{}", collector.local_addr().unwrap());
    Exporter::new(config(&variables).unwrap().unwrap(), Some("/bin/app"))
}

/// Answers one request with `status`, and returns its body.
fn answer(collector: &TcpListener, status: u16) -> String {
    String::from_utf8_lossy(&answer_bytes(collector, status)).into_owned()
}

fn answer_bytes(collector: &TcpListener, status: u16) -> Vec<u8> {
    let mut stream = BufReader::new(collector.accept().unwrap().0);
    let head: Vec<String> = stream.by_ref().lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
    let length = head.iter().find_map(|line| line.strip_prefix("Content-Length: ")).unwrap();
    let mut body = vec![0; length.parse().unwrap()];
    stream.read_exact(&mut body).unwrap();
    write!(stream.get_mut(), "HTTP/1.1 {status} X\r\nContent-Length: 0\r\n\r\n").unwrap();
    body
}

#[test]
fn labels_stay_bounded_while_totals_stay_true() {
    let (mut metrics, mut ever) = (Metrics::default(), HashSet::new());
    for round in 0..30 {
        let text = metrics.render(&report((0..50).map(|site| leak(&format!("f{round}_{site}"), 10))));
        let sites = text.lines().filter_map(|line| line.strip_prefix("heapwarden_site_bytes")?.split_once(' '));
        let (labels, values): (Vec<_>, Vec<u64>) =
            sites.map(|(l, v)| (l.to_owned(), v.parse::<u64>().unwrap())).unzip();
        assert!(labels.len() <= 21 && text.contains("\nheapwarden_leaked_bytes 500\n"));
        assert_eq!(values.iter().sum::<u64>(), 500);
        ever.extend(labels);
    }
    assert_eq!(ever.len(), 201);
    assert!(!metrics.render(&Report::default()).contains("leaked_bytes"), "no scan, no claim");
}

#[test]
fn a_label_stays_one_short_quoted_value() {
    let text = Metrics::default().render(&report([leak(&format!("a\"}} 1\nup 0\\{}", "é".repeat(999)), 5)]));
    let line = text.lines().find(|line| line.starts_with("heapwarden_site_bytes")).unwrap();
    assert!(line.contains(r#"function="a\"} 1\\nup 0\\é"#) && line.ends_with("…\"} 5") && line.len() < 400, "{line}");
}

#[test]
fn the_server_is_on_loopback_unless_told_and_serves_past_an_idle_client() {
    for text in ["9464", ":9464", "localhost:9464"] {
        assert_eq!(parse_address(text).unwrap().to_string(), "127.0.0.1:9464");
    }
    assert!(parse_address("0.0.0.0:1").unwrap().ip().is_unspecified() && parse_address("70000").is_err());
    assert_eq!(parse_address("[::1]:9464").unwrap().to_string(), "[::1]:9464");
    assert!(parse_address("me@127.0.0.1:1").is_err() && parse_address("::1").is_err());
    let server = Server::start(parse_address("0").unwrap()).unwrap();
    server.publish(report([leak("f", 42)]));
    let _idle = TcpStream::connect(server.address()).unwrap();
    let ask = |line: &str| {
        let mut stream = TcpStream::connect(server.address()).unwrap();
        stream.write_all(format!("{line} HTTP/1.1\r\nHost: x\r\n\r\n").as_bytes()).unwrap();
        std::io::read_to_string(stream).unwrap()
    };
    assert!(ask("GET /metrics?x=1").contains("\nheapwarden_leaked_bytes 42\n"));
    assert!(ask("GET /other").starts_with("HTTP/1.1 404") && ask("POST /metrics").starts_with("HTTP/1.1 405"));
}

#[test]
fn the_standard_variables_configure_the_exporter() {
    let url = |variables: &str| config(variables).unwrap().map(|config| config.endpoint.url);
    let base = "EXPORTER_OTLP_ENDPOINT=http://collector:1/base/";
    assert_eq!(url(base).unwrap(), "http://collector:1/base/v1/logs");
    assert_eq!(url(&format!("{base} EXPORTER_OTLP_LOGS_ENDPOINT=https://logs/in")).unwrap(), "https://logs/in");
    assert_eq!(url("LOGS_EXPORTER=console,otlp").unwrap(), "http://localhost:4318/v1/logs");
    for off in ["SERVICE_NAME=a".to_owned(), format!("{base} SDK_DISABLED=TRUE"), format!("{base} LOGS_EXPORTER=none")]
    {
        assert_eq!(url(&off), None);
    }
    let full =
        config(&format!("{base} EXPORTER_OTLP_HEADERS=key=a%20b=,x=1 EXPORTER_OTLP_TIMEOUT=250")).unwrap().unwrap();
    assert_eq!((full.endpoint.headers[0].1.as_str(), full.endpoint.timeout.unwrap().as_millis()), ("a b=", 250));
    for address in ["ftp://a", "http://me:secret/x@a", "http://me:secret@::1:80", "http://a:65536", "http://", "a:1"] {
        assert!(
            !config(&format!("EXPORTER_OTLP_LOGS_ENDPOINT={address}")).unwrap_err().contains("secret"),
            "{address}"
        );
    }
    let secretive = config("EXPORTER_OTLP_LOGS_ENDPOINT=https://me:secret@[::1]:1?key=secret").unwrap().unwrap();
    assert_eq!(secretive.endpoint.origin(), "https://[::1]:1");
    for bad in ["PROTOCOL=grpc", "HEADERS=secret", "HEADERS=a=secret%0d%0aHost:b", "TIMEOUT=5s"] {
        assert!(!config(&format!("{base} EXPORTER_OTLP_{bad}")).unwrap_err().contains("secret"), "{bad}");
    }
}

#[test]
fn a_record_is_retried_and_sent_again_only_once_it_has_doubled() {
    let collector = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut exporter = exporter_to(&collector);
    exporter.report(&report([leak("f", 100)]));
    assert_eq!(answer(&collector, 503), answer(&collector, 200));
    exporter.report(&report([leak("f", 199)]));
    exporter.report(&report([leak("f", 200)]));
    let body = answer(&collector, 400);
    assert!(body.contains("200 bytes") && !body.contains("199 bytes"), "{body}");
    assert!(exporter.flush().unwrap_err().contains("did not confirm 1 "));
}

#[test]
fn growth_is_an_event_with_its_rate_and_line_and_is_sent_again_once_it_has_doubled() {
    let collector = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut exporter = exporter_to(&collector);
    let mut send = |bytes| {
        let mut growth = Growth { bytes, count: 7, bytes_per_second: 1024.0, ..Growth::default() };
        let (function, file) = (Some("remember".into()), Some("a.c".into()));
        growth.stacks.allocated = vec![Frame { function, file, line: Some(12), ..Frame::default() }];
        exporter.report(&Report { growth: vec![growth], ..Report::default() });
    };
    // A key, then a value that has one field: 0x0a for a string, 0x18 for an integer and 0x21 for a double.
    let has = |body: &[u8], key: &str, value: &[u8]| {
        let wanted = [key.as_bytes(), &[0x12, value.len() as u8], value].concat();
        assert!(body.windows(wanted.len()).any(|bytes| bytes == wanted), "{key} in {}", body.escape_ascii());
    };
    send(50);
    let body = answer_bytes(&collector, 200);
    has(&body, "heapwarden.what", b"\x0a\x04heap");
    has(&body, "heapwarden.bytes", &[0x18, 50]);
    has(&body, "heapwarden.count", &[0x18, 7]);
    has(&body, "heapwarden.bytes_per_second", &[&[0x21][..], &1024f64.to_le_bytes()].concat());
    has(&body, "code.function.name", b"\x0a\x08remember");
    has(&body, "code.line.number", &[0x18, 12]);
    let text = String::from_utf8_lossy(&body);
    assert!(text.contains("heapwarden.growth") && text.contains("growth: +3.5 MiB an hour, 50 B in 7"), "{text}");
    [99, 100].into_iter().for_each(send);
    has(&answer_bytes(&collector, 200), "heapwarden.bytes", &[0x18, 100]);
}

#[test]
fn a_collector_that_never_answers_holds_nobody_up_and_the_loss_is_stated() {
    let collector = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut exporter = exporter_to(&collector);
    exporter.report(&report((0..3000).map(|site| leak(&format!("f{site}"), 1))));
    assert!(exporter.flush().unwrap_err().contains("did not confirm 3000 "));
}
