<?xml version="1.0" encoding="utf-8"?>
<application id="shop" mode="Normal">
  <modules>
    <module id="auth" class="System.Security.TAuthManager" LoginPage="users.Login" AllowAutoLogin="true" />
  </modules>
  <services>
    <service id="page" class="TPageService">
      <authorization>
        <allow pages="admin.*" users="José, bo" roles="admin" />
        <allow pages="Status, reports.Day*" ips="10.1*" verb="get" />
        <deny pages="admin.*, Status, reports.*" />
      </authorization>
    </service>
  </services>
</application>
