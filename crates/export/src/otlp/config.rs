//! The standard `OTEL_` variables.

use std::time::Duration;

use crate::http::Request;

const DEFAULT_ENDPOINT: &str = "http://localhost:4318";
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    pub request: Request,
    pub gzip: bool,
    /// Attributes of the resource; a later one overrides an earlier one.
    pub resource: Vec<(String, String)>,
}

impl Config {
    /// `None` unless the variables ask for logs to be exported. `variable` looks one up.
    pub fn from_variables(variable: impl Fn(&str) -> Option<String>) -> Result<Option<Self>, String> {
        let get = |name: &str| variable(name).map(|value| value.trim().to_owned()).filter(|value| !value.is_empty());
        let setting =
            |name| get(&format!("OTEL_EXPORTER_OTLP_LOGS_{name}")).or(get(&format!("OTEL_EXPORTER_OTLP_{name}")));
        let wanted = match get("OTEL_LOGS_EXPORTER") {
            Some(exporters) => exporters.split(',').any(|exporter| exporter.trim().eq_ignore_ascii_case("otlp")),
            None => setting("ENDPOINT").is_some(),
        };
        if !wanted || get("OTEL_SDK_DISABLED").is_some_and(|disabled| disabled.eq_ignore_ascii_case("true")) {
            return Ok(None);
        }
        // A collector's HTTP port takes protobuf from us even where the program sends it JSON.
        if setting("PROTOCOL").is_some_and(|protocol| !protocol.starts_with("http/")) {
            return Err("only OTLP over HTTP is supported; set OTEL_EXPORTER_OTLP_LOGS_PROTOCOL=http/protobuf and \
                        point OTEL_EXPORTER_OTLP_LOGS_ENDPOINT at the collector's /v1/logs, usually on port 4318"
                .to_owned());
        }
        let url = get("OTEL_EXPORTER_OTLP_LOGS_ENDPOINT").unwrap_or_else(|| {
            let base = get("OTEL_EXPORTER_OTLP_ENDPOINT");
            format!("{}/v1/logs", base.as_deref().unwrap_or(DEFAULT_ENDPOINT).trim_end_matches('/'))
        });
        if !url.starts_with("http://") && !url.starts_with("https://") {
            return Err("the OTLP endpoint must start with http:// or https://".to_owned());
        }
        let timeout = match setting("TIMEOUT").map(|text| text.parse::<u32>()) {
            Some(Ok(0)) | None => DEFAULT_TIMEOUT,
            Some(Ok(milliseconds)) => Duration::from_millis(milliseconds.into()),
            Some(Err(_)) => return Err("OTEL_EXPORTER_OTLP_TIMEOUT must be a number of milliseconds".to_owned()),
        };
        let gzip = setting("COMPRESSION").is_some_and(|method| method.eq_ignore_ascii_case("gzip"));
        let mut headers = pairs("OTEL_EXPORTER_OTLP_HEADERS", setting("HEADERS"))?;
        headers.push(("Content-Type".into(), "application/x-protobuf".into()));
        headers.push(("User-Agent".into(), format!("heapwarden/{}", crate::VERSION)));
        headers.extend(gzip.then(|| ("Content-Encoding".into(), "gzip".into())));
        let certificates = [("cacert", "CERTIFICATE"), ("cert", "CLIENT_CERTIFICATE"), ("key", "CLIENT_KEY")];
        let tls_options =
            certificates.into_iter().filter_map(|(option, name)| Some((option, setting(name)?))).collect();

        let mut resource = pairs("OTEL_RESOURCE_ATTRIBUTES", get("OTEL_RESOURCE_ATTRIBUTES"))?;
        resource.extend(get("OTEL_SERVICE_NAME").map(|name| ("service.name".to_owned(), name)));
        Ok(Some(Self { request: Request { url, headers, timeout, tls_options }, gzip, resource }))
    }
}

/// `key=value,key=value`, with percent-encoded values. Errors do not quote the list, which may hold credentials.
fn pairs(variable: &str, list: Option<String>) -> Result<Vec<(String, String)>, String> {
    let pair = |item: &str| {
        let (key, value) = item.split_once('=')?;
        let pair = (key.trim().to_owned(), percent_decode(value.trim()));
        (!pair.0.is_empty() && !pair.0.contains(char::is_control) && !pair.1.contains(char::is_control)).then_some(pair)
    };
    let list = list.unwrap_or_default();
    let pairs: Option<_> = list.split(',').filter(|item| !item.trim().is_empty()).map(pair).collect();
    pairs.ok_or_else(|| {
        format!("{variable} must be a list of key=value, separated by commas, without control characters")
    })
}

fn percent_decode(text: &str) -> String {
    let mut pieces = text.split('%');
    let mut bytes = pieces.next().unwrap_or_default().as_bytes().to_vec();
    for piece in pieces {
        match piece.get(..2).and_then(|digits| u8::from_str_radix(digits, 16).ok()) {
            Some(byte) => bytes.extend([byte].iter().chain(&piece.as_bytes()[2..])),
            None => bytes.extend(b"%".iter().chain(piece.as_bytes())),
        }
    }
    String::from_utf8_lossy(&bytes).into_owned()
}
