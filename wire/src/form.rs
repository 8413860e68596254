//! The form that a client posts to sign in.

use std::collections::HashMap;
use std::convert::Infallible;

use bytes::Bytes;

/// Returns the fields of a sign-in by name. Clients post them either URL-encoded or as multipart form data.
pub async fn read_form(content_type: &str, body: Bytes) -> Result<HashMap<String, String>, multer::Error> {
    let Ok(boundary) = multer::parse_boundary(content_type) else {
        let fields = form_urlencoded::parse(body.trim_ascii());
        return Ok(fields.into_owned().collect());
    };

    // multer reads only from a stream. This one is ready at once, so nothing here waits.
    let stream = futures_util::stream::iter([Ok::<_, Infallible>(body)]);
    let mut form = multer::Multipart::new(stream, boundary);
    let mut fields = HashMap::new();
    while let Some(field) = form.next_field().await? {
        let name = field.name().unwrap_or_default().to_string();
        let value = field.text().await?;
        fields.insert(name, value);
    }
    Ok(fields)
}
