//! The part of `tonic-prost-build` that the build script of `etcd-client` calls. The real crate runs
//! `protoc`, which `cargo install` cannot count on. This one parses the same files with `protox`.

use std::io;
use tonic_build::{CodeGenBuilder, manual};

pub struct Builder;

pub fn configure() -> Builder {
    Builder
}

impl Builder {
    /// Only clients are made.
    #[must_use]
    pub fn build_server(self, _: bool) -> Self {
        self
    }

    pub fn compile_protos(self, files: &[&str], includes: &[&str]) -> io::Result<()> {
        let parsed = protox::compile(files, includes).map_err(io::Error::other)?;
        prost_build::Config::new().service_generator(Box::new(Clients)).compile_fds(parsed)
    }
}

struct Clients;

impl prost_build::ServiceGenerator for Clients {
    fn generate(&mut self, service: prost_build::Service, code: &mut String) {
        let mut whole = manual::Service::builder().name(&service.name).package(&service.package);
        for method in service.methods {
            let mut one = manual::Method::builder()
                .name(method.name)
                .route_name(method.proto_name)
                .input_type(format!("super::{}", method.input_type))
                .output_type(format!("super::{}", method.output_type))
                .codec_path("tonic_prost::ProstCodec");
            if method.client_streaming {
                one = one.client_streaming();
            }
            if method.server_streaming {
                one = one.server_streaming();
            }
            whole = whole.method(one.build());
        }
        let client = CodeGenBuilder::new().generate_client(&whole.build(), "").to_string();
        // A manual service has one name, but `Kv` is `KV` in its routes.
        let route = |name| format!("/{}.{name}/", service.package);
        *code += &client.replace(&route(&service.name), &route(&service.proto_name));
    }
}
