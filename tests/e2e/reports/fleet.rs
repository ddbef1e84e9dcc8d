//! Services under Prometheus, pprof and an OTLP collector, all on loopback.

use std::fs;
use std::net::TcpListener;

use serde_json::Value;
use tempfile::TempDir;

use super::server::{read_request, send_head};
use super::{Daemon, assert_has, free_port, get, published_crate, script, succeed};
use crate::harness::{Program, Running, eventually, have, source_path};

fn service(words: &str) -> (Running, u16) {
    let running = script(&format!("exec heapwarden run -q --stale-after 300ms --metrics 0 -- $SHOP {words}")).spawn();
    let port = running.await_stderr("metrics are at http://127.0.0.1:").trim_end_matches("/metrics").parse().unwrap();
    (running, port)
}

fn await_metric(port: u16, line: &str) -> String {
    eventually(&format!("the metrics have {line}"), || get(port, "/metrics").filter(|text| text.contains(line)))
}

#[test]
fn prometheus_alerts_on_the_leaking_service_alone() {
    if !have("prometheus") {
        return;
    }
    let (folder, port) = (TempDir::new().unwrap(), free_port());
    let services = ["hoard", "cache", "churn"].map(service);
    let targets = services.each_ref().map(|(_, port)| format!("127.0.0.1:{port}"));
    let rules = source_path("../contrib/alerts.yml");
    let config = format!(
        "global: {{scrape_interval: 500ms, evaluation_interval: 500ms}}\nrule_files: [{rules:?}]\n\
         scrape_configs: [{{job_name: shop, static_configs: [{{targets: {targets:?}}}]}}]\n"
    );
    fs::write(folder.path().join("config.yml"), config).unwrap();
    let flags = "--config.file config.yml --storage.tsdb.path data";
    let _prometheus =
        Daemon::start(folder.path(), &format!("prometheus {flags} --web.listen-address 127.0.0.1:{port}"));
    let query = |query: &str| {
        let answer = get(port, &format!("/api/v1/query?query={query}"))?;
        let answer: Value = serde_json::from_str(answer.split_once("\r\n\r\n")?.1).ok()?;
        answer["data"]["result"].as_array().cloned()
    };
    let firing = || query("ALERTS%7Balertstate=%22firing%22%7D").filter(|alerts| !alerts.is_empty());
    eventually("all three are scraped", || query("heapwarden_heap_bytes%3E0").filter(|series| series.len() == 3));
    let alerts = eventually("an alert fires", firing);
    let labels: Vec<_> =
        alerts.iter().map(|alert| [&alert["metric"]["alertname"], &alert["metric"]["instance"]]).collect();
    assert_eq!(labels, [["HeapLeak", &targets[0]]]);
    assert_eq!(query("heapwarden_stale_bytes==0").unwrap().len(), 2);
    services.into_iter().for_each(|(running, _)| running.finish().assert_code(0));
}

#[test]
fn a_live_service_passes_promtool_and_gives_pprof_a_profile() {
    if !have("promtool") || !have("go") {
        return;
    }
    let (running, port) = service("twice receipts=100 labels cache");
    let answer = await_metric(port, "heapwarden_leaked_bytes 12080\n");
    assert_has(&answer, &["heapwarden_errors_total{kind=\"double-free\"} 1\n", "function=\"print_receipts\"} 12000\n"]);
    let text = r#"promtool check metrics <<< "$METRICS"
                  for type in inuse leaked; do go tool pprof -top -unit B -sample_index ${type}_space $URL; done"#;
    let session = script(text).env("METRICS", answer.split_once("\r\n\r\n").unwrap().1).env("PPROF_TMPDIR", ".");
    let tops = succeed(session.env("URL", format!("http://127.0.0.1:{port}/debug/pprof/heap"))).stdout;
    assert_has(&tops, &["look_up_order", "of 12080B total", "print_receipts"]);

    let second = script(&format!("heapwarden run --metrics {port} -- echo ran")).output();
    second.assert_says("cannot serve metrics");
    assert_eq!(second.stdout, "");
    running.finish().assert_code(0);
}

#[test]
fn a_service_started_from_the_environment_serves_metrics() {
    let port = free_port();
    let running = script(&format!("exec env $(heapwarden env --metrics {port}) $SHOP labels churn")).spawn();
    await_metric(port, "heapwarden_leaked_bytes 80\n");
    running.finish().assert_code(0);
    eventually("the monitor has left", || get(port, "/metrics").is_none().then_some(()));
}

#[test]
fn otlp_logs_decode_with_the_official_definitions() {
    let Some(source) = published_crate("opentelemetry-proto", "0.33.1").filter(|_| have("protoc")) else { return };
    let collector = TcpListener::bind("127.0.0.1:0").unwrap();
    let running = script("heapwarden run -q -- $SHOP labels")
        .env("OTEL_EXPORTER_OTLP_ENDPOINT", format!("http://{}", collector.local_addr().unwrap()))
        .env("OTEL_EXPORTER_OTLP_HEADERS", "x-team=heap%20people")
        .env("OTEL_EXPORTER_OTLP_COMPRESSION", "gzip")
        .env("OTEL_RESOURCE_ATTRIBUTES", "region=north")
        .env("OTEL_SERVICE_NAME", "checkout")
        .spawn();
    collector.set_nonblocking(true).unwrap();
    let (mut stream, _) = eventually("the exporter connects", || collector.accept().ok());
    let (head, body) = read_request(&stream);
    assert_has(&head, &["POST /v1/logs ", "x-team: heap people", "application/x-protobuf", "Encoding: gzip"]);
    send_head(&mut stream, "200 OK", 0);
    running.finish().assert_code(0);

    let decode = script(
        "gunzip < body | protoc -I $PROTO --decode opentelemetry.proto.collector.logs.v1.ExportLogsServiceRequest \
         opentelemetry/proto/collector/logs/v1/logs_service.proto",
    );
    fs::write(decode.folder.path().join("body"), body).unwrap();
    let decoded = succeed(decode.env("PROTO", source.join("src/proto/opentelemetry-proto"))).stdout;
    assert!(!decoded.lines().any(|line| line.trim().starts_with(char::is_numeric)), "unknown fields:\n{decoded}");
    let expected = [
        r#""service.name" value { string_value: "checkout""#,
        r#""region" value { string_value: "north""#,
        r#"severity_number: SEVERITY_NUMBER_ERROR"#,
        r#"body { string_value: "leak: 80 bytes in 10 blocks"#,
        r#""heapwarden.bytes" value { int_value: 80"#,
        r#""code.function.name" value { string_value: "print_labels""#,
        r#"event_name: "heapwarden.finding""#,
    ];
    assert_has(&decoded.split_whitespace().collect::<Vec<_>>().join(" "), &expected);
}

#[test]
fn a_dead_or_silent_collector_costs_only_a_warning() {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    for port in [free_port(), silent.local_addr().unwrap().port()] {
        // The request would outlast the harness's patience, if anything waited for it.
        let session =
            script("heapwarden run --json report.json -- $SHOP twice").env("OTEL_EXPORTER_OTLP_TIMEOUT", "900000");
        let outcome = succeed(session.env("OTEL_EXPORTER_OTLP_ENDPOINT", format!("http://127.0.0.1:{port}")));
        outcome.assert_says("did not confirm 1 of our records");
        assert_eq!(outcome.report().findings.len(), 1);
    }
}

#[test]
fn metrics_go_on_after_the_program_has_daemonised() {
    let (program, port) = (Program::build("programs/sessions.c"), free_port());
    let session = script(&format!("heapwarden run -q --metrics {port} -- $PROGRAM daemonise 24"));
    let outcome = succeed(session.env("PROGRAM", program.path));
    await_metric(port, "heapwarden_processes{state=\"watched\"} 1\n");
    fs::write(outcome.folder.path().join("stop"), "").unwrap();
    eventually("the monitor has left", || get(port, "/metrics").is_none().then_some(()));
}
