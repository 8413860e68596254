//! S3 in this process, with dummy keys.

use hyper_util::rt::TokioIo;
use tempfile::TempDir;

use super::{Server, files_under};

pub const S3_STORE: &str = "s3://bucket/vault";

pub struct S3 {
    pub url: String,
    runtime: Option<tokio::runtime::Runtime>,
    pub dir: TempDir,
}

pub fn aws_variables(endpoint: &str) -> [(&'static str, String); 5] {
    let fixed = |value: &str| value.to_string();
    [
        ("AWS_ACCESS_KEY_ID", fixed("dummy")),
        ("AWS_SECRET_ACCESS_KEY", fixed("dummy")),
        ("AWS_REGION", fixed("us-east-1")),
        ("AWS_ALLOW_HTTP", fixed("true")),
        ("AWS_ENDPOINT", fixed(endpoint)),
    ]
}

impl S3 {
    pub fn start() -> Self {
        Self::serve(std::net::TcpListener::bind("127.0.0.1:0").unwrap(), "bucket", "dummy", "dummy")
    }

    pub fn serve(listener: std::net::TcpListener, bucket: &str, key_id: &str, secret: &str) -> Self {
        let dir = tempfile::tempdir().unwrap();
        std::fs::create_dir(dir.path().join(bucket)).unwrap();
        let mut builder = s3s::service::S3ServiceBuilder::new(s3s_fs::FileSystem::new(dir.path()).unwrap());
        builder.set_auth(s3s::auth::SimpleAuth::from_single(key_id, secret));
        let service = builder.build();
        let url = format!("http://{}", listener.local_addr().unwrap());
        listener.set_nonblocking(true).unwrap();
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        runtime.spawn(async move {
            let listener = tokio::net::TcpListener::from_std(listener).unwrap();
            // s3s-fs checks a create-only put and then writes. One request at a time makes that atomic, as S3's is.
            let turn = std::sync::Arc::new(tokio::sync::Mutex::new(()));
            while let Ok((stream, _)) = listener.accept().await {
                let (service, turn) = (service.clone(), turn.clone());
                let serve = hyper::service::service_fn(move |request: http::Request<hyper::body::Incoming>| {
                    let (service, turn) = (service.clone(), turn.clone());
                    let answer = tokio::spawn(async move {
                        let (head, body) = request.into_parts();
                        let body = http_body_util::BodyExt::collect(body).await.ok()?.to_bytes();
                        let _turn = turn.lock().await;
                        service.call(http::Request::from_parts(head, body.into())).await.ok()
                    });
                    async move { answer.await.ok().flatten().ok_or("the request failed") }
                });
                _ = stream.set_nodelay(true);
                tokio::spawn(hyper::server::conn::http1::Builder::new().serve_connection(TokioIo::new(stream), serve));
            }
        });
        Self { url, runtime: Some(runtime), dir }
    }

    pub fn open_uploads(&self) -> usize {
        let names = files_under(self.dir.path())
            .into_iter()
            .map(|path| path.file_name().unwrap().to_string_lossy().into_owned());
        names.filter(|name| name.starts_with(".upload-")).count()
    }
}

impl Drop for S3 {
    fn drop(&mut self) {
        self.runtime.take().unwrap().shutdown_background();
    }
}

impl Server {
    pub fn on_s3(mut self, endpoint: &str) -> Self {
        self.flags.extend(["--store".into(), S3_STORE.into()]);
        aws_variables(endpoint).iter().fold(self, |server, (name, value)| server.with(name, value))
    }
}
