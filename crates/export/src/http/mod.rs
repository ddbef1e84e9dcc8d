//! The HTTP client.

mod proxy;
mod tls;
mod trust;
mod url;

use std::io::{self, Read, Write};
use std::time::Duration;

pub use tls::Certificates;
use ureq::config::RedirectAuthHeaders;
use ureq::unversioned::resolver::DefaultResolver;
use ureq::unversioned::transport::{Connector, DefaultConnector};
use ureq::{Agent, RequestBuilder};
pub(crate) use url::Url;

const MAX_REDIRECTS: u32 = 10;

/// An address, and how to talk to it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Endpoint {
    pub url: String,
    pub headers: Vec<(String, String)>,
    /// For the whole exchange.
    pub timeout: Option<Duration>,
    /// For each wait in which nothing moves.
    pub stall_timeout: Option<Duration>,
    pub certificates: Certificates,
}

impl Endpoint {
    /// Returns the status. Redirects are not followed, since the headers may hold credentials.
    pub fn post(&self, body: &[u8]) -> io::Result<u16> {
        let url = Url::parse(&self.url).map_err(io::Error::other)?;
        let request = self.with_headers(self.agent(&url, 0)?.post(&url.uri), &url);
        let request = request.header_raw("Content-Length", body.len().to_string().as_bytes());
        Ok(request.send(body).map_err(explain)?.status().as_u16())
    }

    /// Returns the status. With 200, `file` has been given the body, which may not exceed `limit` bytes.
    pub fn download(&self, file: &mut impl Write, limit: u64) -> io::Result<u16> {
        let url = Url::parse(&self.url).map_err(io::Error::other)?;
        let request = self.with_headers(self.agent(&url, MAX_REDIRECTS)?.get(&url.uri), &url);
        let response = request.call().map_err(explain)?;
        let status = response.status().as_u16();
        let mut body = response.into_body().into_reader().take(limit.saturating_add(1));
        if status == 200 && io::copy(&mut body, file).map_err(|error| explain(error.into()))? > limit {
            return Err(io::Error::other(format!("the file is larger than {limit} bytes")));
        }
        Ok(status)
    }

    /// The address without the parts that may be secret, for messages.
    pub fn origin(&self) -> String {
        Url::parse(&self.url).map_or_else(|_| "a malformed address".to_owned(), |url| url.origin())
    }

    fn agent(&self, url: &Url, redirects: u32) -> io::Result<Agent> {
        let config = Agent::config_builder()
            .http_status_as_error(false)
            .user_agent(format!("heapwarden/{}", crate::VERSION))
            .proxy(proxy::choose(url, |name| std::env::var(name).ok())?)
            .max_redirects(redirects)
            .redirect_auth_headers(RedirectAuthHeaders::SameHost)
            .timeout_global(self.timeout)
            .timeout_resolve(self.stall_timeout)
            .timeout_connect(self.stall_timeout)
            .timeout_per_read(self.stall_timeout)
            .timeout_per_write(self.stall_timeout);
        let connector = DefaultConnector::new().chain(self.certificates.clone());
        Ok(Agent::with_parts(config.build(), connector, DefaultResolver::default()))
    }

    /// A header that was given outranks the user name in the address.
    fn with_headers<B>(&self, request: RequestBuilder<B>, url: &Url) -> RequestBuilder<B> {
        let given = self.headers.iter().map(|(name, value)| (name.as_str(), value));
        let authorised = given.clone().any(|(name, _)| name.eq_ignore_ascii_case("Authorization"));
        let login = url.authorization.iter().filter(|_| !authorised).map(|value| ("Authorization", value));
        given.chain(login).fold(request, |request, (name, value)| request.header_raw(name, value.as_bytes()))
    }
}

fn explain(error: ureq::Error) -> io::Error {
    match error {
        ureq::Error::Timeout(_) => io::Error::new(io::ErrorKind::TimedOut, "it did not answer in time"),
        other => other.into_io(),
    }
}
