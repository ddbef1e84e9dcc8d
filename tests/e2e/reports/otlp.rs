//! How findings reach a collector: addresses, certificates and proxies, and what the variables leave alone.

use std::net::{Shutdown, TcpStream};
use std::time::Duration;
use std::{io, thread};

use super::server::{Server, ipv6_loopback, send_head};
use super::{assert_has, script, succeed};
use crate::harness::{Program, eventually, have, source_path};

fn collector(host: &str) -> Server {
    Server::start(host, |_, stream| send_head(stream, "200 OK", 0))
}

#[test]
fn an_endpoint_may_have_an_ipv6_host_and_a_user() {
    let collector = collector(ipv6_loopback());
    let endpoint = format!("http://me:p%2Fw@d@{}/base", collector.address);
    let run = || script("heapwarden run -q -- $SHOP twice").env("OTEL_EXPORTER_OTLP_ENDPOINT", &endpoint);
    succeed(run());
    let received = eventually("a record arrives", || Some(collector.received()).filter(|text| !text.is_empty()));
    let host = format!("host: {}\n", collector.address);
    assert_has(&(received + "\n"), &["POST /base/v1/logs ", &host, "Authorization: Basic bWU6cC93QGQ=", "double-free"]);
    succeed(run().env("OTEL_EXPORTER_OTLP_HEADERS", "authorization=Bearer%20token"));
    let received =
        eventually("another does", || Some(collector.received()).filter(|text| text.contains("Bearer token")));
    assert!(!received.rsplit("POST ").next().unwrap().contains("Basic"), "{received}");
}

#[test]
fn the_variables_send_findings_but_only_a_flag_takes_snapshots() {
    let program = Program::build("programs/sessions.c");
    let start = |launch: &str, case: &str| {
        let collector = collector("127.0.0.1");
        let session = script(&format!(r#"exec {launch} "$@""#)).case(&program, case);
        let running = session.env("OTEL_EXPORTER_OTLP_ENDPOINT", format!("http://{}", collector.address)).spawn();
        running.await_ready();
        (collector, running)
    };
    let await_record =
        |collector: &Server, text: &str| eventually(text, || collector.received().contains(text).then_some(()));
    let unasked = ["heapwarden run -q --", "env $(heapwarden env)"].map(|launch| start(launch, "lose_then_wait"));
    for (launch, case, record) in [
        ("env $(heapwarden env)", "error_then_wait", "double-free: "),
        ("heapwarden run -q --every 1s --", "lose_then_wait", "leak: "),
    ] {
        let (collector, running) = start(launch, case);
        await_record(&collector, record);
        running.finish().assert_code(0);
    }
    // Longer, with the above, than the interval of the snapshots for metrics. Only a scan can find the leak.
    thread::sleep(Duration::from_secs(2));
    for (collector, running) in unasked {
        assert_eq!(collector.received(), "");
        running.finish().assert_code(0);
        await_record(&collector, "leak: ");
    }
}

#[test]
fn https_takes_certificates_and_a_proxy_from_the_variables() {
    if !have("openssl") {
        return;
    }
    let proxy = Server::start("127.0.0.1", |head, client| {
        let port = head.split([':', ' ']).nth(2).unwrap().parse().unwrap();
        let mut server = TcpStream::connect(("127.0.0.1", port)).unwrap();
        io::Write::write_all(client, b"HTTP/1.1 200 OK\r\n\r\n").unwrap();
        let (mut from, mut to) = (client.try_clone().unwrap(), server.try_clone().unwrap());
        thread::spawn(move || (io::copy(&mut from, &mut to), to.shutdown(Shutdown::Write)));
        let _ = io::copy(&mut server, client);
    });
    let text = r#"
        new="openssl req -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
        {
            $new -x509 -keyout key.pem -out certificate.pem -subj /CN=collector -addext subjectAltName=IP:127.0.0.1
            $new -x509 -keyout authority.key -out clients.pem -subj /CN=authority
            $new -keyout client.key -subj /CN=client | openssl x509 -req -CA clients.pem -CAkey authority.key -out client.pem
        } 2> /dev/null
        coproc python3 $COLLECTOR
        read -r port <&"${COPROC[0]}"
        trap "kill $COPROC_PID" EXIT
        export OTEL_EXPORTER_OTLP_ENDPOINT=https://127.0.0.1:$port OTEL_EXPORTER_OTLP_HEADERS='x-team=a%22b'
        export OTEL_EXPORTER_OTLP_CLIENT_CERTIFICATE=client.pem OTEL_EXPORTER_OTLP_CLIENT_KEY=client.key
        # The program outlives its finding until the collector has had its say.
        await() {
            rm -f received refused
            heapwarden run -q -- sh -c "$SHOP twice; for _ in $(seq -s " " 600); do [ -s $1 ] && break; sleep 0.1; done"
            cat $1
        }
        refused() { await refused; test ! -e received; }
        SSL_CERT_FILE=certificate.pem OTEL_EXPORTER_OTLP_CERTIFICATE=clients.pem refused
        SSL_CERT_FILE=certificate.pem await received
        export OTEL_EXPORTER_OTLP_CERTIFICATE=certificate.pem
        OTEL_EXPORTER_OTLP_ENDPOINT=https://localhost:$port refused
        OTEL_EXPORTER_OTLP_CLIENT_CERTIFICATE= refused
        https_proxy=http://unused@$PROXY no_proxy=127.0.0.0/8 await received
        https_proxy=http://me:pw@$PROXY await received
        OTEL_EXPORTER_OTLP_CLIENT_KEY=client.pem heapwarden run -q -- $SHOP twice"#;
    let session = script(text).env("COLLECTOR", source_path("reports/tls_collector.py"));
    let outcome = succeed(session.env("PROXY", proxy.address.to_string()));
    assert_has(&outcome.stdout, &["/v1/logs a\"b", "double-free: "]);
    assert_has(
        &outcome.stderr,
        &["UnknownIssuer", "not valid for name", "cannot read a PEM private key from client.pem"],
    );
    let tunnels = proxy.received();
    assert_has(&tunnels, &["CONNECT 127.0.0.1:", "Proxy-Authorization: Basic bWU6cHc="]);
    assert_eq!(tunnels.matches("CONNECT").count(), tunnels.matches("bWU6cHc=").count(), "{tunnels}");
}
