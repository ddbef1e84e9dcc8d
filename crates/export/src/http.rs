//! An HTTP client. `https` goes through the system's `curl`, so that TLS follows the system's updates and trust.

use std::fs::File;
use std::io::{self, Read, Write};
use std::process::{Command, Stdio};
use std::time::Duration;

use tempfile::NamedTempFile;

const MAX_HEAD_BYTES: usize = 64 << 10;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Request {
    pub url: String,
    pub headers: Vec<(String, String)>,
    /// For the whole exchange.
    pub timeout: Duration,
    /// More of curl's options, for certificates.
    pub tls_options: Vec<(&'static str, String)>,
}

impl Request {
    /// Returns the status. Redirects are not followed, since the headers may hold credentials.
    pub fn post(&self, body: &[u8]) -> io::Result<u16> {
        if self.is_secure() {
            let mut file = NamedTempFile::new()?;
            file.write_all(body)?;
            return self
                .curl(&[("data-binary", format!("@{}", file.path().display())), ("output", "/dev/null".into())]);
        }
        let request = self.plain(minreq::Method::Post).with_follow_redirects(false).with_body(body);
        Ok(request.send_lazy().map_err(io::Error::other)?.status_code)
    }

    /// Returns the status. With 200, `file` holds the body, which may not exceed `limit` bytes.
    pub fn download(&self, file: &NamedTempFile, limit: u64) -> io::Result<u16> {
        if self.is_secure() {
            let output = ("output", file.path().display().to_string());
            return self.curl(&[output, ("max-filesize", limit.to_string()), ("location", String::new())]);
        }
        let response = self.plain(minreq::Method::Get).with_max_redirects(5).send_lazy().map_err(io::Error::other)?;
        let status = response.status_code;
        if status == 200 && io::copy(&mut Read::take(response, limit + 1), &mut File::create(file.path())?)? > limit {
            return Err(io::Error::other(format!("the file is larger than {} MiB", limit >> 20)));
        }
        Ok(status)
    }

    /// The address without the parts that may be secret, for messages.
    pub fn origin(&self) -> String {
        let (scheme, rest) = self.url.split_once("://").unwrap_or(("", &self.url));
        let authority = rest.split(['/', '?']).next().unwrap_or_default();
        format!("{scheme}://{}", authority.rsplit('@').next().unwrap_or_default())
    }

    fn is_secure(&self) -> bool {
        self.url.starts_with("https://")
    }

    fn plain(&self, method: minreq::Method) -> minreq::Request {
        minreq::Request::new(method, &self.url)
            .with_headers(self.headers.clone())
            .with_timeout(self.timeout.as_secs_f64().ceil() as u64)
            .with_max_headers_size(MAX_HEAD_BYTES)
            .with_max_status_line_length(MAX_HEAD_BYTES)
    }

    /// Options go in on standard input, where other users cannot read them as they could a command line.
    fn curl(&self, options: &[(&str, String)]) -> io::Result<u16> {
        let common = [("url", self.url.clone()), ("max-time", self.timeout.as_secs_f64().to_string())];
        let headers = self.headers.iter().map(|(name, value)| ("header", format!("{name}: {value}")));
        let all = common.into_iter().chain(headers).chain(options.iter().chain(&self.tls_options).cloned());
        let line = |(name, value): (&str, String)| match value.replace('\\', r"\\").replace('"', "\\\"") {
            flag if flag.is_empty() => format!("{name}\n"),
            quoted => format!("{name} = \"{}\"\n", quoted.replace('\n', r"\n").replace('\r', r"\r")),
        };
        let mut curl = Command::new("curl")
            .args([
                "--disable",
                "--silent",
                "--show-error",
                "--globoff",
                "--write-out",
                "%{http_code}",
                "--config",
                "-",
            ])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .map_err(|error| io::Error::other(format!("https needs curl, which did not start: {error}")))?;
        curl.stdin.take().expect("piped above").write_all(all.map(line).collect::<String>().as_bytes())?;
        let status = io::read_to_string(curl.stdout.take().expect("piped above"))?;
        let complaint = io::read_to_string(curl.stderr.take().expect("piped above"))?;
        // The monitor reaps every child, and may have been first; curl's output says all that its status would.
        let _ = curl.wait();
        match (complaint.lines().next(), status.parse()) {
            (None, Ok(status)) => Ok(status),
            (complaint, _) => Err(io::Error::other(complaint.unwrap_or("curl gave no answer"))),
        }
    }
}
