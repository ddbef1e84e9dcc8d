//! TLS for `ureq`. Its own has no place for our [`Trust`], and panics on a client key that it cannot use.

use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, ClientConnection, StreamOwned};
use ureq::unversioned::transport::{
    Buffers, ConnectionDetails, Connector, Either, LazyBuffers, NextTimeout, Transport, TransportAdapter,
};

use super::trust::Trust;
use super::url::bare_host;

/// PEM files. They are read for each connection, since a service outlives its certificates.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Certificates {
    /// Trusted in place of the system's.
    pub authorities: Option<PathBuf>,
    pub client: Option<PathBuf>,
    /// Without it, the key is in the client's file.
    pub client_key: Option<PathBuf>,
}

impl Certificates {
    fn config(&self) -> io::Result<ClientConfig> {
        #[allow(deprecated, reason = "the provider with post-quantum key exchange is a far larger C library to build")]
        let provider = Arc::new(ring::default_provider());
        let trusted = self.authorities.as_deref().map_or_else(trusted_by_the_system, read_certificates)?;
        let builder = ClientConfig::builder_with_provider(Arc::clone(&provider))
            .with_safe_default_protocol_versions()
            .map_err(io::Error::other)?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(Trust::new(trusted, Arc::clone(&provider))?));
        Ok(match &self.client {
            Some(client) => builder.with_client_cert_resolver(Arc::new(self.identity(client, &provider)?)),
            None => builder.with_no_client_auth(),
        })
    }

    /// The certificate is the server's to judge: parsing it here would refuse the version 1 that `openssl x509` makes.
    fn identity(&self, client: &Path, provider: &CryptoProvider) -> io::Result<SingleCertAndKey> {
        let path = self.client_key.as_deref().unwrap_or(client);
        let key = PrivateKeyDer::from_pem_file(path).map_err(|error| unusable("private key", path, error))?;
        let key = provider.key_provider.load_private_key(key).map_err(|error| unusable("private key", path, error))?;
        Ok(CertifiedKey::new(read_certificates(client)?, key).into())
    }
}

fn trusted_by_the_system() -> io::Result<Vec<CertificateDer<'static>>> {
    let mut trusted = rustls_native_certs::load_native_certs().certs;
    if let Some(bundle) = std::env::var_os("CURL_CA_BUNDLE").filter(|path| !path.is_empty()) {
        trusted.extend(read_certificates(bundle.as_ref())?);
    }
    Ok(trusted)
}

fn read_certificates(path: &Path) -> io::Result<Vec<CertificateDer<'static>>> {
    CertificateDer::pem_file_iter(path)
        .and_then(Iterator::collect)
        .and_then(|all: Vec<_>| if all.is_empty() { Err(pem::Error::NoItemsFound) } else { Ok(all) })
        .map_err(|error| unusable("certificate", path, error))
}

fn unusable(what: &str, path: &Path, error: impl std::fmt::Display) -> io::Error {
    io::Error::other(format!("cannot read a PEM {what} from {}: {error}", path.display()))
}

impl<Plain: Transport> Connector<Plain> for Certificates {
    type Out = Either<Plain, Encrypted>;

    fn connect(&self, details: &ConnectionDetails, plain: Option<Plain>) -> Result<Option<Self::Out>, ureq::Error> {
        let Some(plain) = plain else { return Ok(None) };
        if !details.needs_tls() {
            return Ok(Some(Either::A(plain)));
        }
        let name = ServerName::try_from(bare_host(details.uri).to_owned()).map_err(io::Error::other)?;
        let mut connection = ClientConnection::new(Arc::new(self.config()?), name).map_err(io::Error::other)?;
        let mut socket = TransportAdapter::new(plain.boxed(), details.current_time.clone());
        socket.set_timeout(details.timeout);
        connection.complete_io(&mut socket)?;
        let buffers = LazyBuffers::new(details.config.input_buffer_size(), details.config.output_buffer_size());
        Ok(Some(Either::B(Encrypted { stream: StreamOwned::new(connection, socket), buffers })))
    }
}

pub struct Encrypted {
    stream: StreamOwned<ClientConnection, TransportAdapter>,
    buffers: LazyBuffers,
}

impl std::fmt::Debug for Encrypted {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str("Encrypted")
    }
}

impl Transport for Encrypted {
    fn buffers(&mut self) -> &mut dyn Buffers {
        &mut self.buffers
    }

    fn transmit_output(&mut self, amount: usize, timeout: NextTimeout) -> Result<(), ureq::Error> {
        self.stream.sock.set_timeout(timeout);
        Ok(self.stream.write_all(&self.buffers.output()[..amount])?)
    }

    fn await_input(&mut self, timeout: NextTimeout) -> Result<bool, ureq::Error> {
        self.stream.sock.set_timeout(timeout);
        let length = self.stream.read(self.buffers.input_append_buf())?;
        self.buffers.input_appended(length);
        Ok(length > 0)
    }

    fn is_open(&mut self) -> bool {
        self.stream.sock.get_mut().is_open()
    }

    fn is_tls(&self) -> bool {
        true
    }
}
