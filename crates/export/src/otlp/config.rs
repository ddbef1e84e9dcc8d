//! The standard `OTEL_` variables.

use std::path::PathBuf;
use std::time::Duration;

use percent_encoding::percent_decode_str;

use crate::http::{Certificates, Endpoint, Url};

const DEFAULT_ENDPOINT: &str = "http://localhost:4318";
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    pub endpoint: Endpoint,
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
        Url::parse(&url).map_err(|cause| format!("for the OTLP endpoint, {cause}"))?;
        let timeout = match setting("TIMEOUT").map(|text| text.parse::<u32>()) {
            Some(Ok(0)) | None => DEFAULT_TIMEOUT,
            Some(Ok(milliseconds)) => Duration::from_millis(milliseconds.into()),
            Some(Err(_)) => return Err("OTEL_EXPORTER_OTLP_TIMEOUT must be a number of milliseconds".to_owned()),
        };
        let gzip = setting("COMPRESSION").is_some_and(|method| method.eq_ignore_ascii_case("gzip"));
        let mut headers = pairs("OTEL_EXPORTER_OTLP_HEADERS", setting("HEADERS"))?;
        headers.push(("Content-Type".into(), "application/x-protobuf".into()));
        headers.extend(gzip.then(|| ("Content-Encoding".into(), "gzip".into())));
        let file = |name| setting(name).map(PathBuf::from);
        let certificates = Certificates {
            authorities: file("CERTIFICATE"),
            client: file("CLIENT_CERTIFICATE"),
            client_key: file("CLIENT_KEY"),
        };
        let endpoint = Endpoint { url, headers, timeout: Some(timeout), stall_timeout: None, certificates };

        let mut resource = pairs("OTEL_RESOURCE_ATTRIBUTES", get("OTEL_RESOURCE_ATTRIBUTES"))?;
        resource.extend(get("OTEL_SERVICE_NAME").map(|name| ("service.name".to_owned(), name)));
        Ok(Some(Self { endpoint, gzip, resource }))
    }
}

/// `key=value,key=value`, with percent-encoded values. Errors do not quote the list, which may hold credentials.
fn pairs(variable: &str, list: Option<String>) -> Result<Vec<(String, String)>, String> {
    let pair = |item: &str| {
        let (key, value) = item.split_once('=')?;
        let pair = (key.trim().to_owned(), percent_decode_str(value.trim()).decode_utf8_lossy().into_owned());
        (!pair.0.is_empty() && !pair.0.contains(char::is_control) && !pair.1.contains(char::is_control)).then_some(pair)
    };
    let list = list.unwrap_or_default();
    let pairs: Option<_> = list.split(',').filter(|item| !item.trim().is_empty()).map(pair).collect();
    pairs.ok_or_else(|| {
        format!("{variable} must be a list of key=value, separated by commas, without control characters")
    })
}
